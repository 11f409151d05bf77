"""An OpenAPI description, made from the route table. The vendors' own documents describe the bodies."""

import re
from collections.abc import Iterable

import orjson

from edge import __version__
from edge.engine.types import Json
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
from edge.server.routing import ADMIN, Api, Route, Router


def api(described: Iterable[Api], disabled: tuple[str, ...]) -> Api:
    async def describe(exchange: Exchange) -> Reply:
        document = {
            "openapi": "3.1.0",
            "info": {"title": "Flag Edge", "version": __version__},
            "servers": [{"url": exchange.state.base_path or "/"}],
            "components": {
                "securitySchemes": {
                    "key": {"type": "apiKey", "in": "header", "name": "Authorization"}
                }
            },
            "paths": _paths(Router(apis, disabled)),
        }
        return reply(exchange, Payload(orjson.dumps(document)))

    own = Api(
        "Operations",
        (Route("GET", "/openapi.json", describe, None, "This description"),),
        for_sdks=False,
    )
    apis = (*described, own)
    return own


def _paths(router: Router) -> dict[str, Json]:
    paths = {}
    for path, resource in router.resources.items():
        names = re.findall(r"\{(\w+)", path)
        item: Json = {
            "parameters": [
                {"name": it, "in": "path", "required": True, "schema": {"type": "string"}}
                for it in names
            ]
        }
        for method, route in resource.routes.items():
            # OpenAPI 3.1 has no place for REPORT but an extension.
            item["x-report" if method == "REPORT" else method.lower()] = _operation(
                route, resource.api
            )
        paths[path.replace("*", "")] = item
    return paths


def _operation(route: Route, holder: Api) -> Json:
    responses = {
        "2XX": {"description": route.summary},
        "default": {"description": "A refusal that says what to change"},
    }
    operation: Json = {"summary": route.summary, "tags": [holder.name], "responses": responses}
    if guard := route.guard:
        kinds = "the admin" if guard is ADMIN else f"a {' or '.join(guard.roles)}"
        operation["description"] = f"Needs {kinds} key, in {guard.place}."
        operation["security"] = [{"key": []}] if "Authorization" in guard.place else []
    return operation
