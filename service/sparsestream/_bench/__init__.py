"""What a researcher does with a whole recording, on top of `Tracker`."""
