"""Where the old Unleash Proxy's routes differ from the frontend API's."""

import time

from edge.api.unleash import frontend, reports, toggles
from edge.dialects.unleash import from_body
from edge.engine.json_text import encode
from edge.engine.tree import FAILURE
from edge.engine.types import Context, Json
from edge.environment.usage import AppCounts, FlagCount, Usage
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
from edge.server.routing import Handler, evaluates

MAX_NAMES = 1000


def listing_handler(*, with_disabled: bool) -> Handler:
    """A handler that lists flags as the frontend API does, unless the body names some."""

    @evaluates
    async def handle(exchange: Exchange) -> Reply:
        body = await exchange.context_body()
        names = body.pop("toggles", None)
        context = frontend.context_of(exchange, from_body(body), adds_session=not names)

        if not names:
            return await frontend.toggles_reply(exchange, context, with_disabled=with_disabled)
        if not _is_list_of_names(names):
            raise RefusalError(400, f'"toggles" must be a list of up to {MAX_NAMES} names')
        return await _named_toggles_reply(exchange, context, names)

    return handle


async def usage(exchange: Exchange) -> Reply:
    """Takes a report as the frontend API does, but answers 200 "OK" in place of 202."""
    await reports.usage(exchange)
    return Reply(200, "Content-Type: text/plain\r\n", b"OK")


async def registration(exchange: Exchange) -> Reply:
    """Takes a registration as the frontend API does, but answers 200 "OK" in place of 202."""
    await reports.registration(exchange)
    return Reply(200, "Content-Type: text/plain\r\n", b"OK")


def _is_list_of_names(names: Json) -> bool:
    if not isinstance(names, list) or len(names) > MAX_NAMES:
        return False
    return all(isinstance(name, str) for name in names)


async def _named_toggles_reply(exchange: Exchange, context: Context, names: list[str]) -> Reply:
    """Evaluate the named flags, which then count as used. An unknown flag is off."""
    app_name = exchange.state.config.upstream.app_name
    decisions = await exchange.decide(names, context)

    results = []
    counts = AppCounts(app_name, time.time(), by_flag={})
    for name, decision in zip(names, decisions, strict=True):
        if decision is None:
            results.append(toggles.toggle(name, FAILURE))
            continue

        toggle = toggles.toggle(name, decision)
        results.append(toggle)

        variants = {toggle["variant"]["name"]: 1}
        count = FlagCount(variants=variants)
        if toggle["enabled"]:
            count.yes = 1
        else:
            count.no = 1
        counts.add(name, count)

    await exchange.report_usage(Usage([counts]))
    body = encode({"toggles": results})
    return reply(exchange, Payload(body))
