"""Evaluated flags, as ConfigCat's Proxy gives them."""

from collections.abc import Callable
from dataclasses import replace

from edge.dialects.configcat import CONFIGCAT, read_user
from edge.engine.document import encode
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context, Decision, Json, Reason
from edge.errors import RefusalError
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, reply
from edge.server.reply import Reply

_FAILED = Decision(None, "", Reason.ERROR)


def _result(decision: Decision) -> bytes:
    value = decision.value
    if isinstance(value, dict | list):
        # ConfigCat has no JSON type; its users keep JSON in text.
        value = encode(value).decode()
    variation = (
        decision.native["variationId"] if decision.vendor == CONFIGCAT.name else decision.variant
    )
    return encode({"value": value, "variationId": "" if value is None else variation})


def _render(name: str, decision: Decision) -> bytes:
    return b",%b:%b" % (encode(name), _result(decision))


async def one(exchange: Exchange) -> Reply:
    asked = await exchange.context_body()
    decision = exchange.decide(_flag_name(exchange, asked), _context(exchange, asked))
    if decision is None or decision.reason is Reason.ERROR:
        raise RefusalError(500, "this flag's rules are faulty; Flag Edge's log has the details")
    return reply(exchange, Payload(_result(decision)))


async def every(exchange: Exchange) -> Reply:
    return reply(
        exchange, Payload(_all(exchange, _context(exchange, await exchange.context_body())))
    )


async def keys(exchange: Exchange) -> Reply:
    wanted = exchange.name_filter
    names = [flag.key.name for flag in exchange.snapshot.visible(exchange.access.scope)]
    return reply(
        exchange,
        Payload(encode({"keys": [name for name in names if not wanted or wanted.admits(name)]})),
    )


async def stream_one(exchange: Exchange) -> Reply:
    asked = _data(exchange)
    name = _flag_name(exchange, asked)
    return _stream(
        exchange, asked, lambda context: _result(exchange.decide(name, context) or _FAILED)
    )


async def stream_every(exchange: Exchange) -> Reply:
    return _stream(exchange, _data(exchange), lambda context: _all(exchange, context))


def key_in_data(exchange: Exchange) -> str | None:
    key = _data(exchange).get("sdkKey")
    return key if isinstance(key, str) else None


def _data(exchange: Exchange) -> dict[str, Json]:
    return exchange.encoded_context(exchange.params.get("data", ""))


def _context(exchange: Exchange, asked: dict[str, Json]) -> Context:
    return exchange.context(CONFIGCAT, read_user(asked.get("user")))


def _flag_name(exchange: Exchange, asked: dict[str, Json]) -> str:
    name = asked.get("key")
    if not isinstance(name, str) or not exchange.snapshot.find(name, exchange.access.scope):
        raise RefusalError(400, '"key" must be the key of a flag')
    return name


def _all(exchange: Exchange, context: Context) -> bytes:
    return enclose(b"{", exchange.render(context, _render), b"}")


def _stream(
    exchange: Exchange, asked: dict[str, Json], evaluate: Callable[[Context], bytes]
) -> Reply:
    draw = _context(exchange, asked).draw
    told = None

    def produce(_: Snapshot) -> bytes:
        nonlocal told
        # The clock moves on, but a caller with no id keeps its place in each rollout.
        data = evaluate(replace(_context(exchange, asked), draw=draw))
        known, told = told, hash(data)
        return b"" if told == known else hub.event(data)

    return exchange.stream(produce)
