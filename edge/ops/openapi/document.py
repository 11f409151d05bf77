"""Writes the OpenAPI description, from the route tables and the two YAML files beside this one."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import yaml

from edge import __version__
from edge.engine.json_text import encode
from edge.engine.types import Json
from edge.server.routing import ADMIN, Guard, Resource, Route, Router

_PARAMETER_NAME = re.compile(r"\{(\w+)")
_JSON = "application/json"
_SECURITY_SCHEMES = {
    "key": {"type": "apiKey", "in": "header", "name": "Authorization"},
    "configcatKey": {"type": "apiKey", "in": "header", "name": "X-ConfigCat-SdkKey"},
}


def document_for(router: Router, base_path: str) -> bytes:
    messages = _read("messages.yaml")
    schemas = {"schemas": _read("schemas.yaml"), "parameters": messages["parameters"]}

    paths = {}
    for path, resource in router.resources.items():
        # OpenAPI cannot say that a parameter spans several segments, as `{name*}` does.
        paths[path.replace("*", "")] = _path_item(resource, messages["routes"])

    document = {
        "openapi": "3.1.0",
        "info": {"title": "Flag Edge", "version": __version__},
        "servers": [{"url": base_path or "/"}],
        "components": {"securitySchemes": _SECURITY_SCHEMES, **schemas},
        "paths": paths,
    }
    return encode(document)


def _read(name: str) -> Json:
    return yaml.safe_load(Path(__file__).with_name(name).read_bytes())


def _path_item(resource: Resource, entries: list[Json]) -> Json:
    names = _PARAMETER_NAME.findall(resource.path)
    item: dict[str, Json] = {"parameters": [_reference("parameters", name) for name in names]}

    entry = _entry_for(resource.path, entries)
    for method, route in resource.routes.items():
        member = method.lower()
        if method == "REPORT":
            # OpenAPI 3.1 does not know this method, so it goes in an extension.
            member = "x-report"
        item[member] = _operation(route, entry, method=method, tag=resource.api.name)
    return item


def _entry_for(path: str, entries: list[Json]) -> Json:
    for entry in entries:
        if any(fnmatchcase(path, pattern) for pattern in entry["paths"]):
            return entry
    raise LookupError(f"messages.yaml does not describe {path}")


def _operation(route: Route, entry: Json, *, method: str, tag: str) -> Json:
    operation: dict[str, Json] = {
        "summary": route.summary,
        "tags": [tag],
        "responses": _responses(route, entry),
    }

    query = entry.get("query", [])
    if method in ("POST", "REPORT") and "body" in entry:
        operation["requestBody"] = {"content": _json_content(entry["body"])}
    else:
        query = query + entry.get("query_without_body", [])
    if query:
        operation["parameters"] = [_reference("parameters", name) for name in query]

    if route.guard is not None:
        operation |= _key_needed(route.guard)
    return operation


def _responses(route: Route, entry: Json) -> Json:
    success: dict[str, Json] = {"description": entry.get("description", route.summary)}
    if "reply" in entry:
        success["content"] = _json_content(entry["reply"])
    elif "type" in entry:
        success["content"] = {entry["type"]: {"schema": {"type": "string"}}}

    refusal = {
        "description": "A refusal, which says what to change",
        "content": _json_content(entry.get("refusal", "Refusal")),
    }
    responses = {str(entry.get("status", 200)): success, "default": refusal}
    if entry.get("etag"):
        responses["304"] = {"description": "The caller's If-None-Match is still current"}
    if "unready" in entry:
        responses["503"] = entry["unready"]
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
