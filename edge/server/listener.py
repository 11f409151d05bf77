"""The listening sockets and their connections."""

import asyncio
import logging
import os
from ssl import SSLContext

from edge.errors import ConfigError
from edge.metrics import STALLED
from edge.server.aiohttp_internals import Connection, HttpServer
from edge.server.dispatch import Dispatcher
from edge.server.routing import Router
from edge.server.state import ServerState

log = logging.getLogger(__name__)

BACKLOG = 4096
CHECKS_PER_STALL_TIMEOUT = 4


class Listener:
    """Serves one set of routes, on one or more ports."""

    def __init__(self, state: ServerState, router: Router) -> None:
        self.dispatcher = Dispatcher(state, router)
        self._state = state
        self._http = HttpServer(
            on_request=self.dispatcher.dispatch, on_bad_http=self.dispatcher.refuse_bad_http
        )
        self._servers: list[asyncio.Server] = []

    async def listen(
        self, host: str | None, port: int, *, setting: str, tls: SSLContext | None = None
    ) -> int:
        """Returns the port, which the system picks if it was 0. Errors name `setting`."""
        shown_host = host or "*"
        if host == "*":
            host = None
        try:
            server = await asyncio.get_running_loop().create_server(
                self._new_connection,
                host,
                port,
                backlog=BACKLOG,
                ssl=tls,
                reuse_port=self._state.config.server.workers > 1,
            )
        except OSError as error:
            message = f"cannot listen on {shown_host}:{port} ({_cause(error)}); change {setting}"
            raise ConfigError(message) from None
        self._servers.append(server)

        port = int(server.sockets[0].getsockname()[1])
        address = f"{shown_host}:{port}"
        if tls:
            address += " with TLS"
        log.info("listening on %s (%s)", address, setting)
        return port

    async def close_stalled_connections(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(self._state.config.server.stall_timeout / CHECKS_PER_STALL_TIMEOUT)
            for connection in self._http.connections:
                if connection.stalled_checks() > CHECKS_PER_STALL_TIMEOUT + 1:
                    self._state.metrics.add(STALLED)
                    connection.abort()

    async def close(self, timeout: float) -> None:
        """Stops accepting, and gives the requests under way some time to finish."""
        for server in self._servers:
            server.close()
        await self._http.close_connections(timeout)

    def _new_connection(self) -> Connection:
        config = self._state.config
        return self._http.new_connection(
            keepalive_timeout=config.server.keepalive_timeout,
            request_line_bytes=config.limits.request_line_bytes,
        )


def _cause(error: OSError) -> str | None:
    # A failed lookup of the host has a negative number, which the system has no text for.
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror
