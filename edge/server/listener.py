"""The listening socket and its connections."""

import asyncio
import logging
import os
from ssl import SSLContext
from typing import Any, cast

from aiohttp import web

from edge import metrics
from edge.config.model import Config
from edge.errors import ConfigError
from edge.server.connection import MAX_HEADER_BYTES, Connection
from edge.server.dispatch import Dispatcher
from edge.server.reply import Progress
from edge.server.routing import Router
from edge.server.state import ServerState

log = logging.getLogger(__name__)

BACKLOG = 4096
STALL_CHECKS = 4


class Listener:
    def __init__(self, state: ServerState, router: Router) -> None:
        self.dispatcher = Dispatcher(state, router)
        self._state = state
        self._http = web.Server(cast(Any, self.dispatcher), handler_cancellation=True)
        self._servers: list[asyncio.Server] = []

    async def listen(
        self, host: str | None, port: int, setting: str, secure: SSLContext | None
    ) -> int:
        """Returns the port, which the system picks if it was 0."""
        try:
            server = await asyncio.get_running_loop().create_server(
                self._connect,
                None if host == "*" else host,
                port,
                backlog=BACKLOG,
                ssl=secure,
                reuse_port=self._state.config.server.workers > 1,
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ConfigError(
                f"cannot listen on {host or '*'}:{port} ({cause}); change {setting}"
            ) from None
        self._servers.append(server)
        port = int(server.sockets[0].getsockname()[1])
        log.info(
            "listening on %s:%d%s (%s)", host or "*", port, " with TLS" if secure else "", setting
        )
        return port

    async def close_stalled(self) -> None:
        while True:
            await asyncio.sleep(self._state.config.server.stall_timeout / STALL_CHECKS)
            for connection in cast(list[Connection], self._http.connections):
                transport = connection.transport
                if (
                    transport
                    and connection.progress.stuck_checks(transport.get_write_buffer_size())
                    > STALL_CHECKS + 1
                ):
                    self._state.tally.add(metrics.STALLED)
                    transport.abort()

    async def close(self, timeout: float) -> None:
        """Stop accepting, and give requests under way some time to finish."""
        for server in self._servers:
            server.close()
        self._http.pre_shutdown()
        # aiohttp waits this long twice.
        await self._http.shutdown(timeout / 2)

    def _connect(self) -> Connection:
        config: Config = self._state.config
        connection = Connection(
            self._http,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=config.server.keepalive_timeout,
            max_line_size=config.limits.request_line_bytes,
            max_field_size=MAX_HEADER_BYTES,
            auto_decompress=False,
        )
        connection.state, connection.progress = self._state, Progress()
        return connection
