"""Evaluated flags, for Unleash's browser and mobile SDKs."""

import orjson

from edge.api.unleash import toggles
from edge.dialects.unleash import UNLEASH, from_body, from_query
from edge.engine.types import Context
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, reply
from edge.server.reply import Reply


async def enabled_toggles(exchange: Exchange) -> Reply:
    return listing(exchange, await _context(exchange), with_disabled=False)


async def all_toggles(exchange: Exchange) -> Reply:
    return listing(exchange, await _context(exchange), with_disabled=True)


async def one_toggle(exchange: Exchange) -> Reply:
    name = exchange.params["name"]
    decision = exchange.decide(name, await _context(exchange))
    if decision is None:
        raise RefusalError(404, "this key has no flag of that name")
    as_edge = exchange.state.quirks.toggles_as_unleash_edge
    return reply(exchange, Payload(orjson.dumps(toggles.toggle(name, decision, as_edge=as_edge))))


async def _context(exchange: Exchange) -> Context:
    if exchange.request.method == "GET":
        return exchange.context(UNLEASH, from_query(exchange.query))
    return exchange.context(UNLEASH, from_body(await exchange.context_body()))


def listing(exchange: Exchange, context: Context, *, with_disabled: bool) -> Reply:
    render = toggles.RENDERERS[with_disabled, exchange.state.quirks.toggles_as_unleash_edge]
    pieces = exchange.render(context, render)
    return reply(exchange, Payload(enclose(b'{"toggles":[', pieces, b"]}")))
