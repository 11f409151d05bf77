"""Writes the OpenAPI description, from the route tables and the YAML file beside this one."""

import re
from pathlib import Path

import yaml

from edge import __version__
from edge.engine.json_text import encode
from edge.engine.types import Json
from edge.server.routing import ADMIN, Api, Guard, Resource, Route, Router

_PARAMETER_NAME = re.compile(r"\{(\w+)")
_JSON = "application/json"
_SECURITY_SCHEMES = {
    "key": {"type": "apiKey", "in": "header", "name": "Authorization"},
    "configcatKey": {"type": "apiKey", "in": "header", "name": "X-ConfigCat-SdkKey"},
}


def document_for(router: Router, base_path: str) -> bytes:
    components = yaml.safe_load(Path(__file__).with_name("components.yaml").read_bytes())

    paths = {}
    for path, resource in router.resources.items():
        # OpenAPI cannot say that a parameter spans several segments, as `{name*}` does.
        paths[path.replace("*", "")] = _path_item(resource)

    document = {
        "openapi": "3.1.0",
        "info": {"title": "Flag Edge", "version": __version__},
        "servers": [{"url": base_path or "/"}],
        "components": {"securitySchemes": _SECURITY_SCHEMES, **components},
        "paths": paths,
    }
    return encode(document)


def _path_item(resource: Resource) -> Json:
    names = _PARAMETER_NAME.findall(resource.path)
    item: dict[str, Json] = {"parameters": [_reference("parameters", name) for name in names]}

    for method, entrance in resource.routes.items():
        member = method.lower()
        if method == "REPORT":
            # OpenAPI 3.1 does not know this method, so it goes in an extension.
            member = "x-report"
        item[member] = _operation(entrance.route, resource.api, method)
        if entrance.guard is not None:
            item[member] |= _key_needed(entrance.guard)
    return item


def _operation(route: Route, api: Api, method: str) -> Json:
    messages = route.messages
    operation: dict[str, Json] = {
        "summary": route.summary,
        "tags": [api.name],
        "responses": _responses(route, api),
    }

    query = messages.query.split()
    if method in ("POST", "REPORT") and messages.body:
        operation["requestBody"] = {"content": _json_content(messages.body)}
    else:
        query += messages.query_without_body.split()
    if query:
        operation["parameters"] = [_reference("parameters", name) for name in query]
    return operation


def _responses(route: Route, api: Api) -> Json:
    messages = route.messages
    success: dict[str, Json] = {"description": messages.events or route.summary}
    content_type = "text/event-stream" if messages.events else messages.content_type
    if messages.reply:
        success["content"] = _json_content(messages.reply)
    elif content_type:
        success["content"] = {content_type: {"schema": {"type": "string"}}}

    refusal = {
        "description": "A refusal, which says what to change",
        "content": _json_content(api.error_schema),
    }
    responses = {messages.status: success, "default": refusal}
    if messages.has_etag:
        responses["304"] = {"description": "The caller's If-None-Match is still current"}
    if messages.can_be_unready:
        responses["503"] = success | {"description": "Not ready, with the reason"}
    return responses


def _key_needed(guard: Guard) -> Json:
    needed = "the admin key" if guard is ADMIN else f"a {' or '.join(guard.roles)} key"
    schemes = [name for name, scheme in _SECURITY_SCHEMES.items() if scheme["name"] in guard.place]
    return {
        "description": f"Needs {needed}, in {guard.place}.",
        "security": [{name: []} for name in schemes],
    }


def _json_content(schema: str) -> Json:
    return {_JSON: {"schema": _reference("schemas", schema)}}


def _reference(section: str, name: str) -> Json:
    return {"$ref": f"#/components/{section}/{name}"}
