"""The way of every request: route, key, handler, CORS, metrics."""

import logging
import traceback
from time import perf_counter
from typing import Any, cast

from aiohttp import hdrs, web

from edge.errors import ContextError, RefusalError
from edge.server import cors
from edge.server.admission import admit, check_address
from edge.server.exchange import Exchange
from edge.server.payloads import json_reply
from edge.server.reply import Progress, Reply
from edge.server.routing import Resource, Router, message_body
from edge.server.state import ServerState

log = logging.getLogger(__name__)

UNMATCHED = "unmatched"
_PROBES = ("/health", "/ready")


class Dispatcher:
    def __init__(self, state: ServerState, router: Router) -> None:
        self._state = state
        self.router = router

    async def __call__(self, request: web.BaseRequest) -> Reply:
        began = perf_counter()
        state = self._state
        progress: Progress = cast(Any, request.protocol).progress
        progress.receiving, progress.body = False, request.content
        path, _, query = request.raw_path.partition("?")
        if path[:1] != "/":
            path = request.rel_url.raw_path
        resource, params = self.router.resolve(
            _below(state.base_path, path) if state.base_path else path
        )
        exchange = Exchange(request, state, params, query)
        try:
            if state.filters_addresses and not (resource and resource.path.endswith(_PROBES)):
                check_address(exchange)
            route = resource.routes.get(request.method) if resource else None
            if route is None:
                response = _without_route(exchange, resource)
            else:
                if route.guard:
                    await admit(exchange, route.guard)
                response = await route.handler(exchange)
        except Exception as error:
            refusal = _as_refusal(error, resource)
            response = json_reply(
                (resource.api.error_body if resource else message_body)(refusal, exchange),
                refusal.status,
            )
        if hdrs.ORIGIN in request.headers and (resource is None or resource.api.for_sdks):
            cors.allow(request, response, _origins(exchange))
        state.tally.observe(
            resource.path if resource else UNMATCHED, response.status, perf_counter() - began
        )
        return response


def _origins(exchange: Exchange) -> tuple[str, ...]:
    common = exchange.state.config.server.allowed_origins
    if hasattr(exchange, "access"):
        return exchange.access.environment.settings.allowed_origins or common
    # A preflight has no key, so it could be for any environment.
    return common and common + tuple(
        it for settings in exchange.state.config.environments for it in settings.allowed_origins
    )


def _below(base_path: str, path: str) -> str:
    if path.startswith(base_path + "/"):
        return path[len(base_path) :]
    # Probes need not know the base path.
    return path if path in _PROBES else ""


def _without_route(exchange: Exchange, resource: Resource | None) -> Reply:
    if resource is None:
        hint = f"; routes start with {exchange.state.base_path}" if exchange.state.base_path else ""
        raise RefusalError(
            404, f"there is no such route{hint}. Check the URL that the SDK was given"
        )
    allowed = ", ".join(resource.routes)
    if exchange.request.method == "OPTIONS":
        response = Reply(204, "Vary: Origin\r\n")
    else:
        response = json_reply(
            resource.api.error_body(RefusalError(405, f"use {allowed} on this route"), exchange),
            405,
        )
    response.add_header("Allow", allowed)
    return response


def _as_refusal(error: Exception, resource: Resource | None) -> RefusalError:
    if isinstance(error, RefusalError):
        return error
    if isinstance(error, ContextError):
        return RefusalError(400, str(error), "INVALID_CONTEXT")
    # The exception's own message could quote a context.
    frames = "".join(traceback.format_tb(error.__traceback__))
    log.error("%s failed with %s: %s", resource and resource.path, type(error).__name__, frames)
    return RefusalError(500, "Flag Edge met a fault of its own; its log has the details")
