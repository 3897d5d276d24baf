import pytest
from hypothesis import settings

from sparsestream._api.server import Server
from sparsestream._protocol.limits import Limits
from sparsestream_clients import Client
from sparsestream_clients._instruments.catalogue import INSTRUMENTS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def url():
    """A real server on a loopback port."""
    with Server("127.0.0.1", 0, Limits(message_mib=8), INSTRUMENTS).in_background() as url:
        yield url


@pytest.fixture
def client(url):
    """Leaves the server with no sessions."""
    with Client(url) as client:
        yield client
        for session in client.sessions():
            client.session(session["id"]).delete()
