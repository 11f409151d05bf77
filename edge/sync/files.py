"""A local flag file as a source of documents."""

import asyncio
import time
from collections.abc import AsyncGenerator
from pathlib import Path

from edge import memory
from edge.config.text import read_text
from edge.engine.document import Document, decode
from edge.engine.lowering import UNREADABLE, describe_error
from edge.engine.types import Json
from edge.errors import ConfigError, UnreadableError
from edge.sync import yaml_file
from edge.sync.watch import stamps_of, until_changed, until_steady
from edge.vendors.base import Vendor

# How many times its own size a text takes while it is parsed, even if it is well indented.
_JSON_GROWTH = 4
_YAML_GROWTH = 40


def read_flag_file(path: Path, vendor: Vendor, limit: int) -> Document:
    payload = _parse_file(path, limit)
    try:
        return vendor.read_file(payload)
    except UNREADABLE as error:
        message = f"{path}: is not a flag file for {vendor.dialect.name}: {describe_error(error)}"
        raise UnreadableError(message) from None


def _parse_file(path: Path, limit: int) -> Json:
    language = "YAML" if path.suffix.lower() in (".yaml", ".yml") else "JSON"
    try:
        text = read_text(path, limit)
        if not text.strip():
            raise ValueError("it is empty")
        if language == "YAML":
            memory.require(len(text) * _YAML_GROWTH, spare=memory.SPARED_BY_UPDATES)
            return yaml_file.parse(text)
        memory.require(len(text) * _JSON_GROWTH, spare=memory.SPARED_BY_UPDATES)
        return decode(text)
    except ConfigError as error:
        raise UnreadableError(str(error)) from None
    except ValueError as error:
        raise UnreadableError(f"{path}: is not valid {language}: {error}") from None


class FileSource:
    """A `Source` that reads the file again each time it changes."""

    origin = "file"
    mode = "watching"

    def __init__(self, path: Path, vendor: Vendor, limit: int) -> None:
        self._path = path
        self._vendor = vendor
        self._limit = limit
        self._is_readable = False
        self._readable_until = 0.0

    @property
    def confirmed_at(self) -> float:
        if self._is_readable:
            return time.monotonic()
        return self._readable_until

    heard_at = confirmed_at

    async def refresh(self) -> bool:
        return self._is_readable

    async def documents(self) -> AsyncGenerator[Document]:
        try:
            while True:
                # Taken before the read, so that a change during the read is not missed.
                stamps = await asyncio.to_thread(stamps_of, [self._path])
                document = await asyncio.to_thread(self._read)
                self._is_readable = True
                yield document
                await until_changed(stamps)
                await until_steady(stamps)
        finally:
            self._readable_until = self.confirmed_at
            self._is_readable = False

    def _read(self) -> Document:
        return read_flag_file(self._path, self._vendor, self._limit)
