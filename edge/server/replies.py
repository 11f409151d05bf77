"""Replies with an ETag, 304 and gzip."""

from collections.abc import AsyncIterator

import orjson
from aiohttp import hdrs, web
from isal import igzip_lib
from xxhash import xxh3_64_hexdigest

from edge.engine.types import Json
from edge.server.exchange import Exchange

JSON = "application/json"
MIN_GZIP_BYTES = 1024
SLICE_BYTES = 64 * 1024
MAX_UNSLICED_BYTES = 512 * 1024


class Payload:
    """A body that is hashed and compressed once, however many callers get it."""

    __slots__ = ("_gzipped", "body", "tag")

    def __init__(self, body: bytes) -> None:
        self.body = body
        # A hash of the content follows the results, and is the same on every replica.
        self.tag = xxh3_64_hexdigest(body)
        self._gzipped: bytes | None = None

    def gzipped(self) -> bytes:
        if self._gzipped is None:
            self._gzipped = igzip_lib.compress(self.body, 1, igzip_lib.COMP_GZIP)
        return self._gzipped


def enclose(opening: bytes, pieces: list[bytes], closing: bytes) -> bytes:
    """Join pieces that are each empty or start with a comma. The list is used up."""
    for position, piece in enumerate(pieces):
        if piece:
            pieces[position] = opening + piece[1:]
            pieces.append(closing)
            return b"".join(pieces)
    return opening + closing


def reply(exchange: Exchange, payload: Payload, content_type: str = JSON, known_tag: str = "") -> web.Response:
    asked = exchange.request.headers
    headers = {
        hdrs.ETAG: f'W/"{payload.tag}"',
        hdrs.CACHE_CONTROL: "private, no-cache",
        hdrs.VARY: "Origin, Accept-Encoding",
    }
    if payload.tag in asked.get(hdrs.IF_NONE_MATCH, known_tag):
        return web.Response(status=304, headers=headers)
    headers[hdrs.CONTENT_TYPE] = content_type
    body = payload.body
    if len(body) >= MIN_GZIP_BYTES and _accepts_gzip(asked.get(hdrs.ACCEPT_ENCODING, "")):
        body = payload.gzipped()
        headers[hdrs.CONTENT_ENCODING] = "gzip"
    if len(body) > MAX_UNSLICED_BYTES:
        return web.Response(body=slices(body), headers=headers | {hdrs.CONTENT_LENGTH: str(len(body))})
    return web.Response(body=body, headers=headers)


def json_reply(value: Json, status: int = 200) -> web.Response:
    """A small reply that is not worth an ETag."""
    headers = {hdrs.CONTENT_TYPE: JSON, hdrs.CACHE_CONTROL: "no-store"}
    if status in (429, 503):
        headers[hdrs.RETRY_AFTER] = "1"
    return web.Response(status=status, body=orjson.dumps(value), headers=headers)


async def slices(body: bytes) -> AsyncIterator[bytes]:
    """A large shared body goes out in parts, or each slow reader would hold a copy of it."""
    for start in range(0, len(body), SLICE_BYTES):
        yield body[start : start + SLICE_BYTES]


def _accepts_gzip(header: str) -> bool:
    _, found, rest = header.lower().partition("gzip")
    if not rest.lstrip().startswith(";"):
        return bool(found)
    return bool(rest.partition(",")[0].partition("=")[2].strip("0. "))
