"""Where backups are kept. These calls block, so they are made from a thread."""

import fcntl
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeAlias
from urllib.parse import unquote, urlsplit

from edge.config.model import BackupSettings
from edge.errors import ConfigError

Change: TypeAlias = Callable[[bytes | None], bytes | None]
"""From what is stored: what to store instead, or None to leave it."""

REDIS_TIMEOUT = 2


class Store(Protocol):
    def read(self, name: str) -> bytes | None: ...

    def update(self, name: str, change: Change) -> None:
        """Atomic, also against other replicas."""


def open_store(settings: BackupSettings) -> Store | None:
    if settings.directory:
        return _Directory(Path(settings.directory))
    return _Redis(settings) if settings.redis_url else None


class _Directory:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, name: str) -> bytes | None:
        try:
            return (self._folder / f"{name}.json").read_bytes()
        except FileNotFoundError:
            return None

    def update(self, name: str, change: Change) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / f"{name}.lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (data := change(self.read(name))) is None:
                return
            # Under the lock one name will do, so a kill leaves no litter. The rules are secret.
            draft = self._folder / f"{name}.tmp"
            with os.fdopen(
                os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o640), "wb"
            ) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / f"{name}.json")


class _Redis:
    def __init__(self, settings: BackupSettings) -> None:
        try:
            import redis
        except ImportError:
            raise ConfigError(
                "backup.redis_url needs the redis package; install flag-edge[redis]"
            ) from None
        self._prefix = settings.redis_prefix
        url = settings.redis_url or ""
        common: dict[str, Any] = {
            "socket_timeout": REDIS_TIMEOUT,
            "socket_connect_timeout": REDIS_TIMEOUT,
        }
        if settings.redis_ca_file:
            common["ssl_ca_certs"] = settings.redis_ca_file
        options = {
            name: it
            for name in ("username", "password")
            if (it := getattr(settings, f"redis_{name}"))
        }
        self._client: Any
        if not settings.redis_sentinels:
            self._client = redis.Redis.from_url(url, **common, **options)
            return
        address = urlsplit(url)
        common["ssl"] = address.scheme == "rediss"
        sentinels = [
            (it.rpartition(":")[0].strip("[]"), int(it.rpartition(":")[2]))
            for it in settings.redis_sentinels
        ]
        given = {
            name: unquote(it) for name in ("username", "password") if (it := getattr(address, name))
        }
        sentinel: Any = redis.Sentinel
        self._client = sentinel(
            sentinels, sentinel_kwargs=common | {"password": settings.redis_sentinel_password}
        ).master_for(
            address.netloc.rpartition("@")[2],
            db=int(address.path[1:] or 0),
            **common,
            **(given | options),
        )

    def read(self, name: str) -> bytes | None:
        data: bytes | None = self._client.get(self._prefix + name)
        return data

    def update(self, name: str, change: Change) -> None:
        key = self._prefix + name
        with self._client.pipeline() as transaction:
            # If another replica writes in between, this raises, and the next attempt starts afresh.
            transaction.watch(key)
            if (data := change(transaction.get(key))) is not None:
                transaction.multi()
                transaction.set(key, data)
                transaction.execute()
