"""Reads a request's body, within a size limit, a time limit and the memory that is left."""

import asyncio
from collections.abc import AsyncIterator
from io import BytesIO

from aiohttp import hdrs, web

from edge.config.model import KIB, Config
from edge.errors import RefusalError
from edge.server.http.aiohttp_internals import BODY_ERRORS, ask_for_body, body_bytes_received
from edge.server.load.capacity import Capacity
from edge.transport.inflate import TooLargeError, inflate

LARGE_BYTES = 64 * KIB
# How many times its own size a body can take, once it is parsed.
PARSED_GROWTH = 12

_EFFECT = "large bodies are refused"


def body_at_hand(request: web.BaseRequest, limit: int) -> bytes | None:
    """A small, plain body that has arrived with its headers, as nearly every one does."""
    content = request.content
    if not content.is_eof() or hdrs.CONTENT_ENCODING in request.headers:
        return None
    if body_bytes_received(request) > min(limit, LARGE_BYTES):
        return None
    try:
        return content.read_nowait()
    except BODY_ERRORS:
        return None


async def read_body(
    request: web.BaseRequest, config: Config, limit_name: str, *, capacity: Capacity
) -> bytes:
    """The body, decompressed. `limit_name` is the setting under `[limits]` that bounds it."""
    limit: int = getattr(config.limits, limit_name)
    content = request.content
    encoding = request.headers.get(hdrs.CONTENT_ENCODING, "")
    try:
        if (request.content_length or 0) > limit:
            raise TooLargeError

        await ask_for_body(request)
        async with asyncio.timeout(config.server.stall_timeout):
            return await _read_pieces(inflate(content.iter_any(), encoding), limit, capacity)
    except TooLargeError:
        raise RefusalError(413, f"the body is larger than limits.{limit_name} ({limit})") from None
    except TimeoutError:
        message = "the body took longer than server.stall_timeout to arrive"
        raise RefusalError(408, message) from None
    except BODY_ERRORS:
        raise RefusalError(400, "the body is cut short or badly framed") from None
    except ValueError as error:
        raise RefusalError(400, str(error)) from None


async def _read_pieces(pieces: AsyncIterator[bytes], limit: int, capacity: Capacity) -> bytes:
    body = BytesIO()
    checked_size = 0
    async for piece in pieces:
        body.write(piece)
        size = body.tell()
        if size > limit:
            raise TooLargeError

        if size - checked_size > LARGE_BYTES:
            checked_size = size
            # Only its size so far counts, so that a body which is too large gets 413, not 503.
            capacity.check_memory(size, effect=_EFFECT)
            # A compressed body can give many pieces without once waiting for the network.
            await asyncio.sleep(0)

    if checked_size:
        _check_memory(body.tell(), capacity)
    # This makes no copy.
    return body.getvalue()


def _check_memory(size: int, capacity: Capacity) -> None:
    capacity.check_memory(size * PARSED_GROWTH, effect=_EFFECT)
