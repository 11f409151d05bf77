"""A reply, as a handler returns it."""

from collections.abc import AsyncGenerator

from edge.engine.json_text import encode
from edge.engine.types import Json

JSON = "application/json"

_STATUSES_WORTH_RETRYING = (429, 503)


class Reply:
    """A status, headers, and either a whole body or the frames of an event stream."""

    __slots__ = ("body", "frames", "headers", "keep_alive", "status")

    def __init__(
        self,
        status: int,
        headers: str = "",
        body: bytes = b"",
        frames: AsyncGenerator[bytes] | None = None,
    ) -> None:
        """`headers` are whole lines of our own text. Other text goes through `add_header`."""
        self.status = status
        self.headers = headers
        self.body = body
        self.frames = frames
        self.keep_alive = frames is None

    def add_header(self, name: str, value: str) -> None:
        """Adds a header, unless its value could break out of its line."""
        if value.isascii() and value.isprintable():
            self.headers += f"{name}: {value}\r\n"


def json_reply(value: Json, status: int = 200) -> Reply:
    """A small reply that is not worth an ETag."""
    headers = f"Content-Type: {JSON}\r\nCache-Control: no-store\r\n"
    reply = Reply(status, headers, encode(value))
    if status in _STATUSES_WORTH_RETRYING:
        reply.add_header("Retry-After", "1")
    return reply
