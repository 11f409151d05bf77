"""Evaluated flags, for Unleash's browser and mobile SDKs."""

from edge.api.unleash import toggles
from edge.dialects.unleash import UNLEASH, from_body, from_query
from edge.engine.json_text import encode
from edge.engine.types import Attributes, Context
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, reply
from edge.server.reply import Reply
from edge.server.routing import evaluates
from edge.server.stream import Interest

_FIELDS = ("userId", "sessionId", "remoteAddress", "appName", "environment", "currentTime")


@evaluates
async def enabled_toggles(exchange: Exchange) -> Reply:
    context = await _read_context(exchange)
    return await toggles_reply(exchange, context, with_disabled=False)


@evaluates
async def all_toggles(exchange: Exchange) -> Reply:
    context = await _read_context(exchange)
    return await toggles_reply(exchange, context, with_disabled=True)


@evaluates
async def one_toggle(exchange: Exchange) -> Reply:
    name = exchange.params["name"]
    context = await _read_context(exchange)

    (decision,) = await exchange.decide([name], context)
    if decision is None:
        raise RefusalError(404, "this key has no flag of that name")

    as_edge = exchange.state.quirks.toggles_as_unleash_edge
    toggle = toggles.toggle(name, decision, as_edge=as_edge)
    return reply(exchange, Payload(encode(toggle)))


async def toggles_reply(exchange: Exchange, context: Context, *, with_disabled: bool) -> Reply:
    """The reply that lists the caller's flags, evaluated for this context."""
    as_edge = exchange.state.quirks.toggles_as_unleash_edge
    renderer = toggles.RENDERERS[with_disabled, as_edge]

    pieces = await exchange.render(context, renderer)
    body = enclose(b'{"toggles":[', pieces, b"]}")
    return reply(exchange, Payload(body))


def context_of(exchange: Exchange, attributes: Attributes, *, adds_session: bool = True) -> Context:
    """`adds_session` is false where Unleash Proxy makes up no session id."""
    if not exchange.state.quirks.contexts_as_unleash_proxy:
        return exchange.context(UNLEASH, attributes)

    _drop_empty_fields(attributes)
    context = exchange.context(UNLEASH, attributes)
    if adds_session:
        session_id = repr(context.random_number)
        sources = exchange.flag_sources()
        for source, its_context in zip(sources, exchange.contexts(context), strict=True):
            if source.environment.dialect is UNLEASH:
                its_context.attributes.setdefault("sessionId", session_id)
    return context


async def interest_of(exchange: Exchange) -> Interest:
    """For a stream: the results of the context that it sent, or else all that its key sees."""
    every_change = Interest(exchange.access.scope)
    if exchange.request.method == "POST":
        attributes = from_body(await exchange.context_body())
    elif _has_context(exchange.query):
        # A rule must not take our `key` for an attribute of that name.
        query = dict(exchange.query)
        query.pop("key", None)
        attributes = from_query(query)
    else:
        return every_change
    if not attributes:
        return every_change

    if exchange.state.quirks.contexts_as_unleash_proxy:
        _drop_empty_fields(attributes)
        if "sessionId" not in attributes:
            # Each of its requests gets one at random, so its results cannot be known.
            return every_change

    renderer = toggles.RENDERERS[False, exchange.state.quirks.toggles_as_unleash_edge]
    return exchange.interest_in_results(
        UNLEASH, attributes, render=renderer, only=exchange.name_filter
    )


def _has_context(query: dict[str, str]) -> bool:
    """Other names are no sign of one: apps add labels, and libraries names that defeat caches."""
    return any(name in ("userId", "sessionId") or name.startswith("properties[") for name in query)


def _drop_empty_fields(attributes: Attributes) -> None:
    for name in _FIELDS:
        if attributes.get(name) == "":
            del attributes[name]


async def _read_context(exchange: Exchange) -> Context:
    if exchange.request.method == "POST":
        attributes = from_body(await exchange.context_body())
    else:
        attributes = from_query(exchange.query)
    return context_of(exchange, attributes)
