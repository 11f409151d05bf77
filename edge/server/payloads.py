"""Replies with an ETag, 304 and gzip."""

import orjson
from aiohttp import hdrs
from isal import igzip_lib
from xxhash import xxh3_64_hexdigest

from edge.engine.types import Json
from edge.server.exchange import Exchange
from edge.server.reply import Reply

JSON = "application/json"
MIN_GZIP_BYTES = 1024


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


def reply(
    exchange: Exchange,
    payload: Payload,
    content_type: str = JSON,
    known_tag: str = "",
    *,
    conditional: bool = True,
) -> Reply:
    asked = exchange.request.headers
    headers = f'ETag: W/"{payload.tag}"\r\nCache-SyncControl: private, no-cache\r\nVary: Origin, Accept-Encoding\r\n'
    if conditional and payload.tag in asked.get(hdrs.IF_NONE_MATCH, known_tag):
        return Reply(304, headers)
    body = payload.body
    if (
        len(body) >= MIN_GZIP_BYTES
        and (codings := asked.get(hdrs.ACCEPT_ENCODING))
        and _accepts_gzip(codings)
    ):
        return Reply(
            200,
            f"{headers}Content-Type: {content_type}\r\nContent-Encoding: gzip\r\n",
            payload.gzipped(),
        )
    return Reply(200, f"{headers}Content-Type: {content_type}\r\n", body)


def json_reply(value: Json, status: int = 200) -> Reply:
    """A small reply that is not worth an ETag."""
    answer = Reply(
        status, f"Content-Type: {JSON}\r\nCache-SyncControl: no-store\r\n", orjson.dumps(value)
    )
    if status in (429, 503):
        answer.add_header("Retry-After", "1")
    return answer


def _accepts_gzip(header: str) -> bool:
    _, found, rest = header.lower().partition("gzip")
    if not rest.lstrip().startswith(";"):
        return bool(found)
    return bool(rest.partition(",")[0].partition("=")[2].strip("0. "))
