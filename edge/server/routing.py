"""Routes as data: one table serves dispatch, access checks and the docs."""

import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeAlias

from edge.engine.tree import Role
from edge.engine.types import Json
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.parsing import decode
from edge.server.reply import Reply

Handler: TypeAlias = Callable[[Exchange], Awaitable[Reply]]

_PARAMETER = re.compile(r"\{(\w+)(\*?)\}")


def header_key(exchange: Exchange) -> str | None:
    key = exchange.request.headers.get(exchange.state.config.server.key_header)
    return without_scheme(key) if key else None


def without_scheme(header: str) -> str:
    scheme, _, key = header.partition(" ")
    return key.strip() if key and scheme.lower() in ("bearer", "api_key") else header


def path_key(exchange: Exchange) -> str:
    return exchange.params["key"]


@dataclass(frozen=True)
class Guard:
    """Which keys open a route, and where callers put them."""

    roles: tuple[Role, ...]
    find_key: Callable[[Exchange], str | None] = header_key
    place: str = "the Authorization header"
    unknown_status: int = 401
    wrong_kind_status: int = 403


ADMIN = Guard(())
"""Opened by the admin key alone."""


@dataclass(frozen=True)
class Route:
    methods: str
    path: str
    """`{name}` matches one segment, and `{name*}` several."""
    handler: Handler
    guard: Guard | None
    summary: str


def message_body(error: RefusalError, _: Exchange) -> Json:
    return {"message": str(error)}


@dataclass(frozen=True)
class Api:
    name: str
    routes: tuple[Route, ...]
    error_body: Callable[[RefusalError, Exchange], Json] = message_body
    for_sdks: bool = True
    """Only SDK routes are open to other origins."""


@dataclass(frozen=True)
class Resource:
    """The routes of one path."""

    path: str
    api: Api
    routes: dict[str, Route]


class Router:
    def __init__(self, apis: Iterable[Api], disabled: Sequence[str] = ()) -> None:
        self.resources: dict[str, Resource] = {}
        for api in apis:
            for route in api.routes:
                if any(fnmatchcase(route.path, pattern) for pattern in disabled):
                    continue
                resource = self.resources.setdefault(route.path, Resource(route.path, api, {}))
                resource.routes.update(dict.fromkeys(route.methods.split(), route))
        self._exact = {path: it for path, it in self.resources.items() if "{" not in path}
        self._patterns: dict[str, list[tuple[re.Pattern[str], Resource]]] = {}
        for path, resource in self.resources.items():
            if "{" in path:
                self._patterns.setdefault(path.split("/")[1], []).append((_pattern(path), resource))

    def resolve(self, path: str) -> tuple[Resource | None, dict[str, str]]:
        if resource := self._exact.get(path):
            return resource, {}
        if "//" in path or path.endswith("/"):
            # A base URL that ends in a slash gives doubled ones.
            path = "/" + "/".join(filter(None, path.split("/")))
            if resource := self._exact.get(path):
                return resource, {}
        for pattern, resource in self._patterns.get(path[1:].partition("/")[0], ()):
            if found := pattern.fullmatch(path):
                params = found.groupdict()
                if "%" in path or not path.isascii():
                    params = {name: decode(value) for name, value in params.items()}
                return resource, params
        return None, {}


def _pattern(path: str) -> re.Pattern[str]:
    def capture(found: re.Match[str]) -> str:
        return f"(?P<{found[1]}>{'.+' if found[2] else '[^/]+'})"

    return re.compile(_PARAMETER.sub(capture, path.replace(".", r"\.")))
