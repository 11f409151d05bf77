"""Accepts connections while there is room for them, and closes those that stall or must go."""

import asyncio
import errno
import logging
import socket
import time
from contextlib import suppress

from edge.metrics import STALLED
from edge.server.dispatch import Dispatcher
from edge.server.http.aiohttp_internals import Connection, HttpServer
from edge.server.http.sockets import BACKLOG, Endpoint
from edge.server.routing import Router
from edge.server.state import ServerState
from edge.tasks import start_task

log = logging.getLogger(__name__)

CHECKS_PER_STALL_TIMEOUT = 4

# Few, so that a burst of connections is shared among the workers.
ACCEPTS_PER_ROUND = 4
# Once some have been left waiting for this long, no worker is idle, and a probe may be behind them.
BACKLOG_SECONDS = 0.005
ACCEPTS_PER_ROUND_IN_BACKLOG = 256
PAUSE_WHEN_FULL = 0.05
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

# A caller that has just connected is about to send a request, and is given this long to begin.
FIRST_REQUEST_SECONDS = 1
_CLOSE_CHECK_INTERVAL = 0.005


class Listener:
    """Serves one set of routes, on one or more endpoints."""

    def __init__(self, state: ServerState, router: Router, *, is_for_operations: bool) -> None:
        self.dispatcher = Dispatcher(state, router)
        self._state = state
        self._is_for_operations = is_for_operations
        self._http = HttpServer(
            on_request=self.dispatcher.dispatch,
            on_bad_http=self.dispatcher.refuse_bad_http,
            may_keep_alive=self._may_keep_alive,
        )
        self._endpoints: dict[socket.socket, Endpoint] = {}
        self._left_waiting_at: dict[socket.socket, float] = {}
        self._opening: set[asyncio.Task[None]] = set()
        self._max_connections = 0

    def listen(self, endpoint: Endpoint) -> None:
        """Takes the endpoint's sockets over, and closes them in the end."""
        for descriptor in endpoint.descriptors:
            sock = socket.socket(fileno=descriptor)
            sock.setblocking(False)
            self._endpoints[sock] = endpoint
            self._watch(sock)

        address = f"{endpoint.host}:{endpoint.port}{self._state.base_path}"
        if endpoint.uses_tls:
            address += " with TLS"
        log.info("listening on %s (server.%s)", address, endpoint.setting)

    async def close_stalled_connections(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await asyncio.sleep(self._state.config.server.stall_timeout / CHECKS_PER_STALL_TIMEOUT)
            for connection in list(self._http.connections):
                if connection.stalled_checks() > CHECKS_PER_STALL_TIMEOUT + 1:
                    self._state.metrics.add(STALLED)
                    connection.abort()

    async def close(self, timeout: float) -> None:
        """Stops accepting, and answers every request that has begun, as far as time allows."""
        loop = asyncio.get_running_loop()
        for sock in list(self._endpoints):
            # Closing would reset the connections that are waiting to be accepted.
            self._accept(sock, most=BACKLOG)
            loop.remove_reader(sock)
            del self._endpoints[sock]
            sock.close()

        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._connection_count():
                    await asyncio.sleep(_CLOSE_CHECK_INTERVAL)
                    self._close_idle_connections(quiet_for=0)

        if self._connection_count():
            count = self._connection_count()
            log.warning("%d connections were cut off, as server.drain_timeout ran out", count)
        for opening in self._opening:
            opening.cancel()
        for connection in list(self._http.connections):
            connection.abort()

    def _may_keep_alive(self) -> bool:
        """A caller that is told to close reconnects in its own time, and so loses no request."""
        return not self._state.draining and len(self._http.connections) < self._max_connections

    def _connection_count(self) -> int:
        return len(self._http.connections) + len(self._opening)

    def _watch(self, sock: socket.socket) -> None:
        if sock in self._endpoints:
            asyncio.get_running_loop().add_reader(sock, self._accept_some, sock)

    def _accept_some(self, sock: socket.socket) -> None:
        now = time.monotonic()
        left_waiting_at = self._left_waiting_at.pop(sock, now)
        most = ACCEPTS_PER_ROUND
        if now - left_waiting_at >= BACKLOG_SECONDS:
            most = ACCEPTS_PER_ROUND_IN_BACKLOG

        if self._accept(sock, most=most):
            self._left_waiting_at[sock] = left_waiting_at

    def _accept(self, sock: socket.socket, *, most: int) -> bool:
        """Says whether it took as many as it may, so that more are likely to be waiting."""
        capacity = self._state.capacity
        self._max_connections = capacity.max_connections(on_operations_port=self._is_for_operations)

        for _ in range(most):
            if self._connection_count() >= self._max_connections:
                self._pause(sock)
                return False
            try:
                accepted, _ = sock.accept()
            except OSError as error:
                # Any other error means that none is waiting, or that its caller has gone.
                if error.errno in _OUT_OF_RESOURCES:
                    self._pause(sock)
                return False

            start_task(self._open(accepted, self._endpoints[sock]), kept_in=self._opening)
        return True

    def _pause(self, sock: socket.socket) -> None:
        """New callers wait in the system's queue, while room is made for them."""
        loop = asyncio.get_running_loop()
        loop.remove_reader(sock)
        loop.call_later(PAUSE_WHEN_FULL, self._watch, sock)

        self._state.capacity.report_descriptor_shortage("new connections must wait")
        self._close_idle_connections(quiet_for=FIRST_REQUEST_SECONDS)

    def _close_idle_connections(self, quiet_for: float) -> None:
        for connection in list(self._http.connections):
            needed = quiet_for if connection.has_received else FIRST_REQUEST_SECONDS
            if connection.is_idle() and connection.quiet_seconds() >= needed:
                connection.force_close()

    async def _open(self, accepted: socket.socket, endpoint: Endpoint) -> None:
        # Looked up for each connection, so that a renewed certificate takes effect at once.
        context = self._state.tls_context if endpoint.uses_tls else None
        handshake_timeout = self._state.config.server.stall_timeout if context else None

        # A handshake that fails is the caller's affair.
        with suppress(OSError):
            await asyncio.get_running_loop().connect_accepted_socket(
                self._new_connection, accepted, ssl=context, ssl_handshake_timeout=handshake_timeout
            )

    def _new_connection(self) -> Connection:
        config = self._state.config
        return self._http.new_connection(
            keepalive_timeout=config.server.keepalive_timeout,
            request_line_bytes=config.limits.request_line_bytes,
            header_bytes=config.limits.header_bytes,
        )
