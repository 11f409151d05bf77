"""Analytics and diagnostic events, and the goals that make a browser send some of them."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated

import msgspec

from edge.engine.types import Json
from edge.environment.usage import EventSender, FlagCount, Usage
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.parsing import from_base64
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

APP_NAME = "launchdarkly-sdk"
_PREFIX = "X-LaunchDarkly-"
_ANALYTICS_HEADERS = tuple(
    _PREFIX + name for name in ("Event-Schema", "Tags", "Wrapper", "Unsummarized")
)
_DIAGNOSTIC_HEADERS = (*_ANALYTICS_HEADERS, f"{_PREFIX}User-Agent", "User-Agent")
_CLEAR_PIXEL = bytes.fromhex(
    "47494638396101000100800000000000ffffff21f90401000000002c00000000010001000002024401003b"
)


class _Counter(msgspec.Struct):
    count: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
    value: Json = None


class _FlagSummary(msgspec.Struct):
    counters: list[_Counter]


class _Summary(msgspec.Struct, tag_field="kind", tag="summary"):
    features: dict[str, _FlagSummary]


async def accept(exchange: Exchange) -> Reply:
    await _report(exchange, await exchange.usage_body())
    return Reply(202)


async def accept_image(exchange: Exchange) -> Reply:
    if exchange.query.get("d"):
        await _report(exchange, from_base64(exchange.query["d"]))
    return Reply(200, "Content-Type: image/gif\r\nCache-Control: no-store\r\n", _CLEAR_PIXEL)


async def goals(exchange: Exchange) -> Reply:
    return reply(
        exchange,
        Payload(await exchange.state.sync.goals(exchange.access.environment.name, exchange.key)),
    )


async def _report(exchange: Exchange, body: bytes) -> None:
    try:
        # The body's shape tells its kind, as one SDK retries a diagnostic on the analytics route.
        if body.lstrip().startswith(b"{"):
            msgspec.json.decode(body, type=msgspec.Raw)
            usage = Usage(sender=_sender(exchange, _DIAGNOSTIC_HEADERS), diagnostic=body)
        else:
            events = [bytes(event) for event in msgspec.json.decode(body, type=list[msgspec.Raw])]
            usage = Usage(
                list(_counts(events)), sender=_sender(exchange, _ANALYTICS_HEADERS), events=events
            )
        body.decode()
    except (ValueError, RecursionError):
        raise RefusalError(
            400, "the body must be a JSON array of events, or one diagnostic object"
        ) from None
    await exchange.state.sync.report_usage(exchange.access.environment.name, usage)


def _sender(exchange: Exchange, names: tuple[str, ...]) -> EventSender:
    given = ((name, exchange.request.headers.get(name, "")) for name in names)
    headers = tuple(
        (name, value) for name, value in given if value and value.isascii() and value.isprintable()
    )
    return EventSender(exchange.access.scope.role, exchange.key, headers)


def _counts(events: list[bytes]) -> Iterator[FlagCount]:
    for event in events:
        if b'"summary"' in event:
            with suppress(msgspec.DecodeError):
                for flag, summary in msgspec.json.decode(event, type=_Summary).features.items():
                    total = sum(it.count for it in summary.counters)
                    off = sum(
                        it.count for it in summary.counters if it.value is False or it.value is None
                    )
                    yield FlagCount(flag, APP_NAME, time.time(), total - off, off, {})
