"""One caller's connection: bad HTTP, and callers that stall."""

from typing import cast

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from edge.server.dispatch import UNMATCHED
from edge.server.payloads import json_reply
from edge.server.reply import Progress
from edge.server.state import ServerState

MAX_HEADER_BYTES = 8190


class Connection(web.RequestHandler):
    __slots__ = ("progress", "state")

    state: ServerState
    progress: Progress

    def data_received(self, data: bytes) -> None:
        if data and self.progress.body.is_eof():
            self.progress.receiving = True
        super().data_received(data)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        # aiohttp would log and echo the request's bytes, which hold keys and contexts.
        message = "the request is not valid HTTP"
        if isinstance(exc, LineTooLong) and int(exc.args[1]) == self.max_line_size:
            status = 414
            message = f"the URL is longer than limits.request_line_bytes ({self.max_line_size}); use a body instead"
        elif isinstance(exc, LineTooLong):
            status, message = 431, f"a header is longer than {MAX_HEADER_BYTES} bytes"
        self.state.tally.observe(UNMATCHED, status, 0)
        reply = json_reply({"message": message}, status)
        reply.keep_alive = False
        return cast(web.StreamResponse, reply)
