"""The `/openapi.json` route."""

import asyncio
from collections.abc import Iterable

from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply
from edge.server.routing import Api, Messages, Route, Router


def api(described: Iterable[Api], disabled: tuple[str, ...]) -> Api:
    """It describes these apis and itself, less the disabled routes."""
    payload: Payload | None = None
    writing = asyncio.Lock()

    def write(base_path: str) -> Payload:
        # Few instances are ever asked, and the others are spared the YAML parser.
        from edge.ops.openapi.document import document_for

        return Payload(document_for(Router(all_apis, disabled), base_path))

    async def describe(exchange: Exchange) -> Reply:
        nonlocal payload
        async with writing:
            if payload is None:
                payload = await asyncio.to_thread(write, exchange.state.base_path)
        return reply(exchange, payload)

    route = Route(
        "This description",
        describe,
        at={None: ["GET /openapi.json"]},
        shows_off_flags=False,
        messages=Messages(reply="AnyObject"),
    )
    own_api = Api("Operations", (route,), for_sdks=False)
    all_apis = (*described, own_api)
    return own_api
