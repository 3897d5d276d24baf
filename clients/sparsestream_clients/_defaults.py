"""What the command shares with the clients. It imports nothing, so that `--help` is quick."""

DEFAULT_URL = "http://127.0.0.1:8000"
