"""Evaluated flags, as ConfigCat's Proxy gives them.

A request's arguments are a JSON object, with the "user" and, for one flag, its "key". They come in
the body or, for a stream, in base64 in the `{data}` part of the path.
"""

import random
from collections.abc import Awaitable, Callable
from dataclasses import replace

from edge.comparison.sdk_view import SdkView
from edge.dialects.configcat import CONFIGCAT, as_user, read_user
from edge.engine.json_text import encode
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context, Decision, Json, Reason
from edge.errors import RefusalError
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, reply
from edge.server.reply import Reply
from edge.server.routing import evaluates

# What a stream sends once its flag is gone.
_MISSING_FLAG = Decision(None, "", Reason.ERROR)


@evaluates
async def one_value(exchange: Exchange) -> Reply:
    arguments = _with_lower_case_names(await exchange.context_body())
    name = _read_flag_name(exchange, arguments)
    context = _read_context(exchange, arguments)

    (decision,) = await exchange.decide([name], context)
    if decision is None or decision.reason is Reason.ERROR:
        raise RefusalError(500, "this flag's rules are faulty; Flag Edge's log has the details")

    return reply(exchange, Payload(_encode_result(decision)))


@evaluates
async def all_values(exchange: Exchange) -> Reply:
    arguments = _with_lower_case_names(await exchange.context_body())
    context = _read_context(exchange, arguments)

    body = await _encode_all_results(exchange, context)
    return reply(exchange, Payload(body))


async def flag_keys(exchange: Exchange) -> Reply:
    name_filter = exchange.name_filter

    names: list[str] = []
    for source in exchange.flag_sources():
        names += source.view(name_filter).names()

    body = encode({"keys": sorted(names)})
    return reply(exchange, Payload(body))


@evaluates
async def stream_one(exchange: Exchange) -> Reply:
    arguments = _arguments_in_path(exchange)
    name = _read_flag_name(exchange, arguments)

    async def evaluate(context: Context) -> bytes:
        (decision,) = await exchange.decide([name], context)
        return _encode_result(decision or _MISSING_FLAG)

    only = NameFilter(names=frozenset({name}))
    return _open_stream(exchange, arguments, evaluate=evaluate, only=only)


@evaluates
async def stream_all(exchange: Exchange) -> Reply:
    arguments = _arguments_in_path(exchange)

    async def evaluate(context: Context) -> bytes:
        return await _encode_all_results(exchange, context)

    return _open_stream(exchange, arguments, evaluate=evaluate, only=exchange.name_filter)


def key_in_data(exchange: Exchange) -> str | None:
    """The caller's SDK key, on the routes that have it among the arguments in the path."""
    key = _arguments_in_path(exchange).get("sdkkey")
    if isinstance(key, str):
        return key
    return None


def _arguments_in_path(exchange: Exchange) -> dict[str, Json]:
    return _with_lower_case_names(exchange.encoded_context(exchange.params.get("data", "")))


def _with_lower_case_names(arguments: dict[str, Json]) -> dict[str, Json]:
    """The Proxy takes "User" for "user", as Go does. The user's attributes keep their case."""
    return {name.lower(): value for name, value in arguments.items()}


def _read_context(exchange: Exchange, arguments: dict[str, Json]) -> Context:
    attributes = read_user(arguments.get("user"))
    return exchange.context(CONFIGCAT, attributes)


def _read_flag_name(exchange: Exchange, arguments: dict[str, Json]) -> str:
    name = arguments.get("key")
    sources = exchange.flag_sources()
    if not isinstance(name, str) or not any(source.find(name) for source in sources):
        raise RefusalError(400, '"key" must be the key of a flag')
    return name


def _value_of(decision: Decision) -> Json:
    if isinstance(decision.value, dict | list):
        # ConfigCat has no JSON type; its users keep JSON in text.
        return encode(decision.value).decode()
    return decision.value


SDK_VIEW = SdkView("configcat", dialect=CONFIGCAT, result_of=_value_of, as_sent=as_user)


def _encode_result(decision: Decision) -> bytes:
    value = _value_of(decision)
    variation_id = decision.variant
    if decision.vendor == CONFIGCAT.name:
        variation_id = decision.native["variationId"]
    if value is None:
        variation_id = ""

    return encode({"value": value, "variationId": variation_id})


def _render(name: str, decision: Decision) -> bytes:
    return b",%b:%b" % (encode(name), _encode_result(decision))


async def _encode_all_results(exchange: Exchange, context: Context) -> bytes:
    pieces = await exchange.render(context, _render)
    return enclose(b"{", pieces, b"}")


def _open_stream(
    exchange: Exchange,
    arguments: dict[str, Json],
    *,
    evaluate: Callable[[Context], Awaitable[bytes]],
    only: NameFilter | None,
) -> Reply:
    """A stream that sends what `evaluate` gives: at once, and then whenever that changes."""
    user = read_user(arguments.get("user"))
    interest = exchange.interest_in_results(CONFIGCAT, user, render=_render, only=only)
    first_draw = random.random()
    last_sent_hash = None

    async def produce(_: Snapshot) -> bytes:
        nonlocal last_sent_hash
        # The context is built afresh, so that rules see the current time. Its random draw is
        # kept, so that a caller with no id keeps its place in each rollout.
        context = replace(_read_context(exchange, arguments), random_number=first_draw)
        data = await evaluate(context)

        data_hash = hash(data)
        if data_hash == last_sent_hash:
            return b""
        last_sent_hash = data_hash
        return hub.event(data)

    return exchange.stream(produce, interest)
