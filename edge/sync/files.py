"""A local file as a source of documents, and the watching of files."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterable
from pathlib import Path

import orjson

from edge.config.text import read_text
from edge.engine.document import Document
from edge.engine.lowering import UNREADABLE, describe
from edge.errors import ConfigError, UnreadableError
from edge.sync import yaml_file
from edge.vendors.base import Vendor

WATCH_INTERVAL = 0.25


def stamps(paths: Iterable[Path]) -> list[tuple[int, ...] | None]:
    """Differs once a file has changed. Unlike change events, it works on every kind of volume."""
    found: list[tuple[int, ...] | None] = []
    for path in paths:
        try:
            stat = path.stat()
            found.append((stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
        except OSError:
            found.append(None)
    return found


async def until_changed(paths: Iterable[Path], since: list[tuple[int, ...] | None]) -> None:
    while await asyncio.to_thread(stamps, paths) == since:
        await asyncio.sleep(WATCH_INTERVAL)
    # Give whoever is writing a moment to finish.
    await asyncio.sleep(WATCH_INTERVAL / 5)


def read_flag_file(path: Path, vendor: Vendor, limit: int) -> Document:
    form = "YAML" if path.suffix.lower() in (".yaml", ".yml") else "JSON"
    try:
        text = read_text(path, limit)
        if not text.strip():
            raise ValueError("it is empty")
        payload = yaml_file.parse(text) if form == "YAML" else orjson.loads(text)
    except ConfigError as error:
        raise UnreadableError(str(error)) from None
    except ValueError as error:
        raise UnreadableError(f"{path}: is not valid {form}: {error}") from None
    try:
        return vendor.read_file(payload)
    except UNREADABLE as error:
        raise UnreadableError(
            f"{path}: is not a flag file for {vendor.dialect.name}: {describe(error)}"
        ) from None


class FileSource:
    origin = "file"
    mode = "watching"

    def __init__(self, path: Path, vendor: Vendor, limit: int) -> None:
        self._path = path
        self._vendor = vendor
        self._limit = limit
        self._good_until: float | None = 0.0

    @property
    def confirmed_at(self) -> float:
        return time.time() if self._good_until is None else self._good_until

    heard_at = confirmed_at

    async def refresh(self) -> bool:
        return self._good_until is None

    async def documents(self) -> AsyncGenerator[Document]:
        try:
            while True:
                before = await asyncio.to_thread(stamps, [self._path])
                document = await asyncio.to_thread(
                    read_flag_file, self._path, self._vendor, self._limit
                )
                self._good_until = None
                yield document
                await until_changed([self._path], before)
        finally:
            self._good_until = self.confirmed_at
