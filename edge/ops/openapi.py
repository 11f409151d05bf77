"""An OpenAPI description, made from the route tables.

It has no request or reply bodies; the vendors' own documents describe those.
"""

import re
from collections.abc import Iterable

import orjson

from edge import __version__
from edge.engine.types import Json
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
from edge.server.routing import ADMIN, Api, Route, Router

_PARAMETER_NAME = re.compile(r"\{(\w+)")


def api(described: Iterable[Api], disabled: tuple[str, ...]) -> Api:
    """The `/openapi.json` route. It describes these apis and itself, less the disabled routes."""

    async def describe(exchange: Exchange) -> Reply:
        router = Router(all_apis, disabled)
        document = _document(router, exchange.state.base_path)
        return reply(exchange, Payload(orjson.dumps(document)))

    route = Route("GET", "/openapi.json", describe, guard=None, summary="This description")
    own_api = Api("Operations", (route,), for_sdks=False)
    all_apis = (*described, own_api)
    return own_api


def _document(router: Router, base_path: str) -> Json:
    key_scheme = {"type": "apiKey", "in": "header", "name": "Authorization"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "Flag Edge", "version": __version__},
        "servers": [{"url": base_path or "/"}],
        "components": {"securitySchemes": {"key": key_scheme}},
        "paths": _paths(router),
    }


def _paths(router: Router) -> dict[str, Json]:
    paths = {}
    for path, resource in router.resources.items():
        path_item: dict[str, Json] = {"parameters": _path_parameters(path)}
        for method, route in resource.routes.items():
            member = method.lower()
            if method == "REPORT":
                # OpenAPI 3.1 does not know this method, so it goes in an extension.
                member = "x-report"
            path_item[member] = _operation(route, tag=resource.api.name)

        # OpenAPI cannot say that a parameter spans several segments, as `{name*}` does.
        paths[path.replace("*", "")] = path_item

    return paths


def _path_parameters(path: str) -> list[Json]:
    return [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in _PARAMETER_NAME.findall(path)
    ]


def _operation(route: Route, tag: str) -> Json:
    operation: dict[str, Json] = {
        "summary": route.summary,
        "tags": [tag],
        "responses": {
            "2XX": {"description": route.summary},
            "default": {"description": "A refusal that says what to change"},
        },
    }

    guard = route.guard
    if guard is None:
        return operation

    if guard is ADMIN:
        operation["description"] = f"Needs the admin key, in {guard.place}."
    else:
        roles = " or ".join(guard.roles)
        operation["description"] = f"Needs a {roles} key, in {guard.place}."

    operation["security"] = []
    if "Authorization" in guard.place:
        operation["security"].append({"key": []})
    return operation
