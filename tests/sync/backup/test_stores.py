"""A backup store when replicas write at once, and when it fails or hangs."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from edge.config.model import BackupSettings
from edge.metrics import BACKUPS, Metrics
from edge.sync.backup import store_calls
from edge.sync.backup.format import Backup, dump, parse
from edge.sync.backup.store_calls import StoreCalls, StoreError
from edge.sync.backup.stores import DirectoryStore, open_store
from tests.support.fixtures import environment
from tests.support.tools import becomes
from tests.support.unleash import document, feature


def test_replicas_that_write_at_once_lose_nothing(tmp_path):
    def add_one(_):
        DirectoryStore(tmp_path).update("name", lambda stored: (stored or b"") + b"x")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add_one, range(64)))
    assert DirectoryStore(tmp_path).read("name") == b"x" * 64


def test_a_backup_that_was_copied_under_another_name_is_not_used():
    data = dump(Backup("staging", as_of=0, parts=[], tokens={}))
    with pytest.raises(ValueError, match="another environment"):
        parse(data, "production")


async def test_a_store_that_hangs_is_counted_each_time_and_logged_once(monkeypatch, caplog):
    monkeypatch.setattr(store_calls, "STORE_TIMEOUT", 0.01)
    released = threading.Event()
    metrics = Metrics()
    calls = StoreCalls(SimpleNamespace(read=lambda name: released.wait()), "main", metrics)
    for _ in range(3):
        with pytest.raises(StoreError):
            await calls.read("name")
    released.set()

    assert metrics.values == {(BACKUPS, ("main", "read", "failed")): 3}
    assert caplog.messages == ["main: the backup store failed to read: it does not answer"]


@pytest.mark.parametrize(
    ("settings", "logins"),
    [
        ({"redis_url": "redis://:url@r", "redis_username": "me"}, [("me", "url")]),
        (
            {"redis_url": "redis://:url@r", "redis_username": "me", "redis_password": "set"},
            [("me", "set"), ("me", "url")],
        ),
    ],
)
def test_redis_logins_fill_each_others_gaps(settings, logins):
    client = open_store(BackupSettings(**settings))._client
    assert client._logins == logins
    assert client._master() == ("r", 6379)


async def test_the_backup_is_read_only_once_and_left_alone_when_it_is_turned_off(start, stub):
    def calls(operation):
        return edge.metric(BACKUPS.name, operation=operation)

    edge = await start(environment(url=stub.url), backup={"directory": "state"})
    await becomes(lambda: calls("write"), 1)
    stub.document = document(feature("a"))
    await becomes(lambda: calls("write"), 2)
    assert await calls("read") == 1

    await edge.reload(environment(url=stub.url))
    assert "backup" not in edge.edge.sync._syncs["main"].jobs._running
