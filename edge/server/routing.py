"""Routes as data: one table serves dispatch, access checks and the OpenAPI description."""

import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple, TypeAlias

from edge.comparison.sdk_view import SdkView
from edge.config.model import METRICS_ROUTES, ROUTES_THAT_SHOW_OFF_FLAGS
from edge.engine.tree import Role
from edge.engine.types import Json
from edge.errors import RefusalError
from edge.server.caller import Evaluating
from edge.server.exchange import Exchange
from edge.server.http.parsing import percent_decode
from edge.server.http.reply import Reply

Handler: TypeAlias = Callable[[Exchange], Awaitable[Reply]]

_PARAMETER = re.compile(r"\{(\w+)(\*?)\}")


def header_key(exchange: Exchange) -> str | None:
    header = exchange.request.headers.get(exchange.state.config.server.key_header)
    if not header:
        return None
    return without_scheme(header)


def without_scheme(header: str) -> str:
    """The key in a header such as `Bearer <key>`. Most SDKs send the key alone."""
    scheme, _, key = header.partition(" ")
    if key and scheme.lower() in ("bearer", "api_key"):
        return key.strip()
    return header


def path_key(exchange: Exchange) -> str:
    return exchange.params["key"]


@dataclass(frozen=True)
class Guard:
    """Which keys open a route, where callers put them, and how the others are refused."""

    roles: tuple[Role, ...]
    find_key: Callable[[Exchange], str | None] = header_key
    other_key_headers: tuple[str, ...] = ()
    """Tried in turn if `find_key` gives no known key, as a gateway may use its header itself."""
    place: str = "the Authorization header"
    """Where the key goes, in words for an error."""
    unknown_status: int = 401
    wrong_kind_status: int = 403


ADMIN = Guard(roles=())
"""Opened by the admin key alone."""


class Messages(NamedTuple):
    """What a route takes and gives, for the OpenAPI description.

    Parameters and schemas are named as in ops/openapi/components.yaml, with spaces between them.
    """

    query: str = ""
    query_without_body: str = ""
    body: str = ""
    reply: str = ""
    """The schema of a reply in JSON."""
    content_type: str = ""
    """That of any other reply."""
    events: str = ""
    """For an event stream, what it sends."""
    status: str = "200"
    has_etag: bool = False
    can_be_unready: bool = False


@dataclass(frozen=True)
class Route:
    """A handler, where it is found, and all that the rest of the program needs to know of it.

    A trait that guards something has no default, so that no route can be added without an answer.
    """

    summary: str
    handler: Handler | Evaluating
    _: KW_ONLY
    at: dict[Guard | None, list[str]]
    """Its places, by the guard that stands before them. None is for those that need no key.

    A place is some methods and then a path, in which `{name}` is one segment, `{name*}` several.
    """
    shows_off_flags: bool
    """Whether its results can tell an app of switched-off flags that it did not know of."""
    messages: Messages
    kind: Literal["probe", "metrics"] | None = None
    """A probe passes the queue, and the lists of addresses."""

    def is_disabled_at(self, path: str, disabled: Sequence[str]) -> bool:
        """`disabled` holds patterns of paths, and names of groups of routes."""
        if self.shows_off_flags and ROUTES_THAT_SHOW_OFF_FLAGS in disabled:
            return True
        if self.kind == "metrics" and METRICS_ROUTES in disabled:
            return True
        return any(fnmatchcase(path, pattern) for pattern in disabled)


def message_body(error: RefusalError, _: Exchange) -> Json:
    return {"message": str(error)}


@dataclass(frozen=True)
class Api:
    """The routes of one protocol, and the form of its errors."""

    name: str
    routes: tuple[Route, ...]
    error_body: Callable[[RefusalError, Exchange], Json] = message_body
    error_schema: str = "Refusal"
    for_sdks: bool = True
    """Only SDK routes are open to other origins."""
    finish: Callable[[Exchange, Reply], None] | None = None
    """Called with each reply that one of its handlers gives."""
    sdk_view: SdkView | None = None
    """What its apps make of a decision, if it evaluates flags."""


@dataclass(frozen=True, slots=True)
class Entrance:
    """A route, and the guard that stands before it at one path."""

    guard: Guard | None
    route: Route


@dataclass(frozen=True)
class Resource:
    """The routes of one path, by method."""

    path: str
    api: Api
    routes: dict[str, Entrance]
    is_probe: bool


class Router:
    """Finds the resource for a path. A fixed path wins; then the first pattern that matches."""

    def __init__(self, apis: Iterable[Api], disabled: Sequence[str] = ()) -> None:
        self.resources: dict[str, Resource] = {}
        for api in apis:
            for route in api.routes:
                for guard, places in route.at.items():
                    self._add(Entrance(guard, route), places, api=api, disabled=disabled)

        self._by_fixed_path: dict[str, Resource] = {}
        self._by_first_segment: dict[str, list[tuple[re.Pattern[str], Resource]]] = {}
        for path, resource in self.resources.items():
            if "{" in path:
                candidates = self._by_first_segment.setdefault(_first_segment(path), [])
                candidates.append((_compile_path(path), resource))
            else:
                self._by_fixed_path[path] = resource

    def resolve(self, path: str) -> tuple[Resource | None, dict[str, str]]:
        """The resource, and the values of its path's parameters."""
        resource = self._by_fixed_path.get(path)
        if resource is None and ("//" in path or path.endswith("/")):
            # A base URL that ends in a slash gives doubled ones.
            path = "/" + "/".join(segment for segment in path.split("/") if segment)
            resource = self._by_fixed_path.get(path)
        if resource is not None:
            return resource, {}

        for pattern, resource in self._by_first_segment.get(_first_segment(path), ()):
            found = pattern.fullmatch(path)
            if found:
                params = found.groupdict()
                if "%" in path or not path.isascii():
                    params = {name: percent_decode(value) for name, value in params.items()}
                return resource, params
        return None, {}

    def _add(
        self, entrance: Entrance, places: list[str], *, api: Api, disabled: Sequence[str]
    ) -> None:
        for place in places:
            *methods, path = place.split()
            if not entrance.route.is_disabled_at(path, disabled):
                new = Resource(path, api, routes={}, is_probe=entrance.route.kind == "probe")
                self.resources.setdefault(path, new).routes.update(dict.fromkeys(methods, entrance))


def _first_segment(path: str) -> str:
    return path[1:].partition("/")[0]


def _compile_path(path: str) -> re.Pattern[str]:
    def as_group(parameter: re.Match[str]) -> str:
        name, star = parameter.groups()
        if star:
            return f"(?P<{name}>.+)"
        return f"(?P<{name}>[^/]+)"

    return re.compile(_PARAMETER.sub(as_group, path.replace(".", r"\.")))
