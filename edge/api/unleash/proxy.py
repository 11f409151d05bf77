"""Where the old Unleash Proxy's routes differ from the frontend API's."""

import time

import orjson

from edge.api.unleash import frontend, toggles
from edge.dialects.unleash import UNLEASH, from_body
from edge.engine.tree import FAILURE
from edge.environment.usage import FlagCount, Usage
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply
from edge.server.routing import Handler

MAX_NAMES = 1000


def listing(*, with_disabled: bool) -> Handler:
    """A body may name the flags that it wants, which then count as used."""

    async def handle(exchange: Exchange) -> Reply:
        body = await exchange.context_body()
        names = body.pop("toggles", None)
        context = exchange.context(UNLEASH, from_body(body))
        if not names:
            return frontend.listing(exchange, context, with_disabled=with_disabled)
        if (
            not isinstance(names, list)
            or len(names) > MAX_NAMES
            or not all(isinstance(it, str) for it in names)
        ):
            raise RefusalError(400, f'"toggles" must be a list of up to {MAX_NAMES} names')
        snapshot, app = exchange.snapshot, exchange.state.config.upstream.app_name
        evaluation, listed, counts = snapshot.evaluate(context), [], []
        for name in names:
            flag = snapshot.find(name, exchange.access.scope)
            listed.append(
                result := toggles.toggle(name, evaluation.decision(flag.key) if flag else FAILURE)
            )
            if flag:
                variants = {result["variant"]["name"]: 1}
                counts.append(
                    FlagCount(
                        name,
                        app,
                        time.time(),
                        int(result["enabled"]),
                        int(not result["enabled"]),
                        variants,
                    )
                )
        await exchange.state.sync.report_usage(exchange.access.environment.name, Usage(counts))
        return reply(exchange, Payload(orjson.dumps({"toggles": listed})))

    return handle


def answering_ok(handler: Handler) -> Handler:
    async def handle(exchange: Exchange) -> Reply:
        await handler(exchange)
        return Reply(200, "Content-Type: text/plain\r\n", b"OK")

    return handle
