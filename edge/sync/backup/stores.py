"""Where backups are kept. These calls block, so they are made from a thread."""

import fcntl
import os
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeAlias

from edge.config.model import BackupSettings
from edge.errors import ConfigError

Change: TypeAlias = Callable[[bytes | None], bytes]
"""From what is stored, if anything: what to store instead."""

# The rules are secret, so other users of the machine may not read them.
_FILE_MODE = 0o640


class Store(Protocol):
    """Holds one backup for each name. Replicas may share it.

    It needs no closing, so it can be dropped at any time.
    """

    def read(self, name: str) -> bytes | None: ...

    def update(self, name: str, change: Change) -> None:
        """Atomic, also against other replicas."""


def open_store(settings: BackupSettings) -> Store | None:
    """Connects to nothing yet."""
    if settings.directory:
        return DirectoryStore(Path(settings.directory))
    if settings.redis_url:
        return _open_redis(settings)
    if settings.s3_bucket:
        return _open_s3(settings)
    return None


def _open_s3(settings: BackupSettings) -> Store:
    try:
        from edge.sync.backup.s3_store import S3Store
    except ImportError:
        message = "backup.s3_bucket needs the botocore package; install flag-edge[s3]"
        raise ConfigError(message) from None
    return S3Store(settings)


def _open_redis(settings: BackupSettings) -> Store:
    try:
        from edge.sync.backup.redis_store import RedisStore
    except ImportError:
        message = "backup.redis_url needs the redis package; install flag-edge[redis]"
        raise ConfigError(message) from None
    return RedisStore(settings)


class DirectoryStore:
    """A `Store` with a file for each backup."""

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
            data = change(self.read(name))

            # Under the lock one name will do, so a kill leaves no litter.
            draft = self._folder / f"{name}.tmp"
            try:
                _write_to_disk(draft, data)
                draft.replace(self._folder / f"{name}.json")
            except OSError:
                # Half a draft is removed, as it would keep a full disk full.
                draft.unlink(missing_ok=True)
                raise


def _write_to_disk(path: Path, data: bytes) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, _FILE_MODE)
    with os.fdopen(descriptor, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
