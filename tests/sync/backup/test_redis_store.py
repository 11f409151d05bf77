"""One call to a real Redis, with trouble that has to come at an exact moment."""

import signal

import pytest

from edge.config.model import BackupSettings
from edge.sync.backup.redis_store import RedisStore
from edge.sync.redis_client import RedisStoreError
from tests.support.redis import RedisServer

pytestmark = [pytest.mark.slow, pytest.mark.on_all_versions]


@pytest.fixture
async def server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield await server.start()


async def test_what_another_replica_writes_in_between_is_not_overwritten(server):
    store = RedisStore(BackupSettings(redis_url=server.url))

    def change(stored):
        store.update("name", lambda _: b"theirs")
        return b"ours"

    with pytest.raises(RedisStoreError):
        store.update("name", change)
    assert store.read("name") == b"theirs"


async def test_a_call_to_a_redis_that_hangs_ends(server):
    store = RedisStore(BackupSettings(redis_url=server.url))
    server.process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(RedisStoreError, match="Timeout"):
            store.read("name")
    finally:
        server.process.send_signal(signal.SIGCONT)
