"""Reads a request that wants results into one value, the caller.

An api says what the request asks. That is the same whoever serves it. `identify` then finds where
the key's flags live, and builds a context for each such source. Replies, streams, comparing and
explaining all start from the result.
"""

import random
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from msgspec import Struct

from edge.comparison.sdk_view import SdkView
from edge.dialects.base import Dialect
from edge.engine.compiler.rendering import Renderer
from edge.engine.scope import NameFilter
from edge.engine.tree import Role
from edge.engine.types import Attributes, Context, Json
from edge.environment.flag_sources import FlagSource, flag_sources
from edge.environment.state import Environment
from edge.server.access.network import client_address, trusted_headers
from edge.server.access.secure_mode import Reading, check_hash
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply


# These are made for every request, and a Struct is the quickest to make. Neither is in a cycle.
class Ask(Struct, frozen=True, gc=False):
    """What a request asks for, in its own api's terms."""

    sdk: SdkView
    dialect: Dialect
    attributes: Attributes
    render: Renderer | None = None
    """Writes each result of a list. A stream is told of a change when what this writes differs."""
    only: NameFilter | None = None
    """The flags that the query narrows a list to."""
    names: list[str] | None = None
    """The flags that are asked for one by one, in place of a list."""
    defaults: Attributes | None = None
    """For the rules of the api's own vendor, wherever a context still lacks these."""

    @property
    def wanted(self) -> NameFilter | None:
        if self.names is None:
            return self.only
        return NameFilter(frozenset(self.names))


class Caller(Struct, frozen=True, gc=False):
    """Who is asking for what, and the flags as they were then."""

    ask: Ask
    contexts: list[tuple[FlagSource, Context]]
    """The environment's own source comes first, and then its lender's, if it borrows."""
    is_traffic: bool
    """An operator's question is not, and so is neither compared nor counted as usage."""


ReadBody: TypeAlias = Callable[[], Awaitable[dict[str, Json]]]
Reader: TypeAlias = Callable[[Exchange, ReadBody], Awaitable[Ask | None]]
HeadersFor: TypeAlias = Callable[[Environment], Mapping[str, str] | None]


@dataclass(frozen=True, slots=True)
class Evaluating:
    """The handler of a route that reads a context. Dispatch and explain each take its steps."""

    read: Reader
    answer: Callable[[Exchange, Caller], Awaitable[Reply]]
    without_context: Callable[[Exchange], Awaitable[Reply]] | None = None
    """For a route on which the context is optional. `read` then gives None if there is none."""


def identify(
    exchange: Exchange,
    ask: Ask,
    *,
    draw: float | None = None,
    operators_headers: HeadersFor | None = None,
) -> Caller:
    """Raises RefusalError if there are no flags yet, or if secure mode refuses the context.

    An operator's question brings `operators_headers`, in place of those from a trusted proxy.
    """
    access = exchange.access
    request = exchange.request
    proxies = exchange.state.trusted_proxies
    # One draw for all sources, so that a caller with no id is one and the same in each.
    if draw is None:
        draw = random.random()

    contexts = []
    for source in flag_sources(access.environment, access.scope):
        home = source.environment
        address = client_address(request, proxies) if home.dialect.address_attribute else None
        headers = None
        if operators_headers is not None:
            headers = operators_headers(home)
        elif home.settings.attributes:
            headers = trusted_headers(request, proxies, home.settings.attributes)

        context = home.context(ask.dialect, ask.attributes, address, headers=headers, draw=draw)
        contexts.append((source, context))

    # The hash is checked here, for every api, so that no api is a way round it.
    settings = access.environment.settings
    if settings.secure_mode and access.scope.role is Role.FRONTEND:
        sent = Reading(ask.dialect, ask.attributes)
        read = [Reading(source.environment.dialect, its.attributes) for source, its in contexts]
        check_hash(exchange.query.get("h", ""), settings, sent=sent, read=read)

    if ask.defaults:
        for source, context in contexts:
            if source.environment.dialect is ask.dialect:
                context.attributes = ask.defaults | context.attributes
    is_traffic = operators_headers is None
    return Caller(ask, contexts, is_traffic)
