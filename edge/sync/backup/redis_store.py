"""Backups in Redis, reached directly or through Sentinel. It is imported only when it is used."""

from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

import redis

from edge.config.model import BackupSettings

TIMEOUT = 2


class RedisStore:
    """A `Store` with a key for each backup."""

    def __init__(self, settings: BackupSettings) -> None:
        self._prefix = settings.redis_prefix
        if settings.redis_sentinels:
            self._client = _client_through_sentinels(settings)
        else:
            self._client = _direct_client(settings)

    def read(self, name: str) -> bytes | None:
        data: bytes | None = self._client.get(self._prefix + name)
        return data

    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        key = self._prefix + name
        with self._client.pipeline() as transaction:
            # If another replica writes in between, this raises, and the next attempt starts afresh.
            transaction.watch(key)
            data = change(transaction.get(key))
            transaction.multi()
            transaction.set(key, data)
            transaction.execute()


def _direct_client(settings: BackupSettings) -> Any:
    options = _socket_options(settings) | _credentials(settings)
    return redis.Redis.from_url(settings.redis_url or "", **options)


def _client_through_sentinels(settings: BackupSettings) -> Any:
    """The URL's host is the master's name."""
    url = urlsplit(settings.redis_url or "")
    options = _socket_options(settings) | {"ssl": url.scheme == "rediss"}

    addresses = []
    for sentinel in settings.redis_sentinels:
        host, _, port = sentinel.rpartition(":")
        addresses.append((host.strip("[]"), int(port)))
    sentinel_options = options | {"password": settings.redis_sentinel_password}
    sentinels: Any = redis.Sentinel(addresses, sentinel_kwargs=sentinel_options)

    if url.username:
        options["username"] = unquote(url.username)
    if url.password:
        options["password"] = unquote(url.password)
    options |= _credentials(settings)

    # Not `hostname`, which is in lower case.
    master_name = url.netloc.rpartition("@")[2]
    database = int(url.path.removeprefix("/") or 0)
    return sentinels.master_for(master_name, db=database, **options)


def _socket_options(settings: BackupSettings) -> dict[str, Any]:
    options: dict[str, Any] = {"socket_timeout": TIMEOUT, "socket_connect_timeout": TIMEOUT}
    if settings.redis_ca_file:
        options["ssl_ca_certs"] = settings.redis_ca_file
    return options


def _credentials(settings: BackupSettings) -> dict[str, Any]:
    credentials = {}
    if settings.redis_username:
        credentials["username"] = settings.redis_username
    if settings.redis_password:
        credentials["password"] = settings.redis_password
    return credentials
