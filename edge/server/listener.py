"""The listening socket and its connections."""

import asyncio
import os
from typing import Any, cast

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from edge.config.model import Config
from edge.errors import ConfigError
from edge.server.dispatch import UNMATCHED, Dispatcher
from edge.server.replies import json_reply
from edge.server.site import Site

BACKLOG = 4096
_MAX_HEADER_BYTES = 8190


class _Connection(web.RequestHandler):
    __slots__ = ("site",)

    site: Site

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        # aiohttp would log and echo the request's bytes, which hold keys and contexts.
        message = "the request is not valid HTTP"
        if isinstance(exc, LineTooLong) and int(exc.args[1]) == self.max_line_size:
            status = 414
            message = (
                f"the URL is longer than limits.request_line_bytes ({self.max_line_size}); send the context in a body"
            )
        elif isinstance(exc, LineTooLong):
            status, message = 431, f"a header is longer than {_MAX_HEADER_BYTES} bytes"
        self.site.tally.observe(UNMATCHED, status, 0)
        reply = json_reply({"message": message}, status)
        reply.keep_alive = False
        return cast(web.StreamResponse, reply)


class Listener:
    def __init__(self, site: Site, dispatcher: Dispatcher) -> None:
        self._site = site
        self._http = web.Server(cast(Any, dispatcher), handler_cancellation=True)
        self._servers: list[asyncio.Server] = []

    async def listen(self, host: str | None, port: int, setting: str, **options: Any) -> int:
        """Returns the port, which the system picks if it was 0."""
        try:
            server = await asyncio.get_running_loop().create_server(
                self._connect, host, port, backlog=BACKLOG, **options
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ConfigError(f"cannot listen on {host or '*'}:{port} ({cause}); change {setting}") from None
        self._servers.append(server)
        return int(server.sockets[0].getsockname()[1])

    async def close(self, timeout: float) -> None:
        """Stop accepting, and give requests under way some time to finish."""
        for server in self._servers:
            server.close()
        self._http.pre_shutdown()
        # aiohttp waits this long twice.
        await self._http.shutdown(timeout / 2)

    def _connect(self) -> _Connection:
        config: Config = self._site.config
        connection = _Connection(
            self._http,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=config.server.keepalive_timeout,
            max_line_size=config.limits.request_line_bytes,
            max_field_size=_MAX_HEADER_BYTES,
            auto_decompress=False,
        )
        connection.site = self._site
        return connection
