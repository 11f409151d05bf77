"""Reads an upstream's reply, within a size limit and the memory that is left."""

from collections.abc import AsyncIterator

import httpx

from edge import memory
from edge.transport.inflate import TooLargeError, inflate


async def pieces_of(response: httpx.Response) -> AsyncIterator[bytes]:
    """The body as it arrives, decompressed. Raises MemoryError before memory runs out."""
    # Other replies may name an encoding, and have no body to go with it.
    encoding = ""
    if response.status_code == 200:
        encoding = response.headers.get("Content-Encoding", "")

    async for piece in inflate(response.aiter_raw(), encoding):
        memory.require_room(len(piece))
        yield piece


async def read_all(response: httpx.Response, limit: int) -> bytearray:
    body = bytearray()
    async for piece in pieces_of(response):
        body += piece
        if len(body) > limit:
            raise TooLargeError
    return body
