"""Reads a request's body, within a size limit and a time limit."""

import asyncio

from aiohttp import hdrs, web

from edge.config.model import Config
from edge.errors import RefusalError
from edge.server.aiohttp_internals import BODY_ERRORS, ask_for_body, body_bytes_received
from edge.transport.inflate import TooLargeError, read_all


async def read_body(request: web.BaseRequest, config: Config, limit_name: str) -> bytes:
    """The body, decompressed. `limit_name` is the setting under `[limits]` that bounds it."""
    limit: int = getattr(config.limits, limit_name)
    content = request.content
    encoding = request.headers.get(hdrs.CONTENT_ENCODING, "")
    try:
        if (request.content_length or 0) > limit:
            raise TooLargeError

        # Nearly every body arrives with its headers.
        if content.is_eof() and not encoding and body_bytes_received(request) <= limit:
            return content.read_nowait()

        await ask_for_body(request)
        async with asyncio.timeout(config.server.stall_timeout):
            return bytes(await read_all(content.iter_any(), encoding, limit))
    except TooLargeError:
        raise RefusalError(413, f"the body is larger than limits.{limit_name} ({limit})") from None
    except TimeoutError:
        message = "the body took longer than server.stall_timeout to arrive"
        raise RefusalError(408, message) from None
    except BODY_ERRORS:
        raise RefusalError(400, "the body is cut short or badly framed") from None
    except ValueError as error:
        raise RefusalError(400, str(error)) from None
