"""Backups in Redis. It is imported only when used.

Each call opens a connection and closes it again. Calls are rare, about one a minute while nothing
changes. A connection that was kept would stay with the old master after a failover, and would
outlive a store that a reload has dropped.
"""

from collections.abc import Callable
from typing import Any

from edge.config.model import BackupSettings
from edge.sync.redis_client import RedisClient


class RedisStore:
    """A `Store` with a key for each backup."""

    def __init__(self, settings: BackupSettings) -> None:
        self._prefix = settings.redis_prefix
        permissions = f"`+get +set +@transaction +select` on the keys `~{self._prefix}*`"
        self._client = RedisClient(settings, permissions=permissions, stays_open=False)

    def read(self, name: str) -> bytes | None:
        key = self._prefix + name
        data: bytes | None = self._client.call(lambda client: client.get(key))
        return data

    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        key = self._prefix + name

        def write(client: Any) -> None:
            with client.pipeline(transaction=True) as transaction:
                # If another replica writes in between, this raises. The next attempt starts afresh.
                transaction.watch(key)
                data = change(transaction.get(key))
                transaction.multi()
                transaction.set(key, data)
                transaction.execute()

        self._client.call(write)
