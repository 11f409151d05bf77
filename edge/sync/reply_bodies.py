"""Reads an upstream's reply, within a size limit and the memory that is left."""

from collections.abc import AsyncIterator

import httpx

from edge import memory
from edge.config.model import MIB
from edge.transport.inflate import TooLargeError, inflate

_BYTES_BETWEEN_CHECKS = MIB


async def pieces_of(response: httpx.Response) -> AsyncIterator[bytes]:
    """The body as it arrives, decompressed. Raises MemoryError before memory runs out."""
    # Other replies may name an encoding, and have no body to go with it.
    encoding = ""
    if response.status_code == 200:
        encoding = response.headers.get("Content-Encoding", "")

    unchecked_bytes = 0
    async for piece in inflate(response.aiter_raw(), encoding):
        unchecked_bytes += len(piece)
        if unchecked_bytes >= _BYTES_BETWEEN_CHECKS:
            unchecked_bytes = 0
            require_room(_BYTES_BETWEEN_CHECKS)
        yield piece


async def read_all(response: httpx.Response, limit: int) -> bytearray:
    body = bytearray()
    async for piece in pieces_of(response):
        body += piece
        if len(body) > limit:
            raise TooLargeError
    return body


def require_room(size: int) -> None:
    """Raises MemoryError unless an update may take that many more bytes."""
    if size >= _BYTES_BETWEEN_CHECKS:
        memory.require(size, spare=memory.SPARED_BY_UPDATES)
