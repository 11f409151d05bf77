"""Reads the body of a usage report, for every api."""

from collections.abc import Callable
from functools import partial

from edge.engine.json_text import mended
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.http.bodies import LARGE_BYTES
from edge.server.load.costly import parse_in_thread, run_shielded

# Tiny items take many times their size once parsed. Those of real reports are larger than this.
MIN_BYTES_PER_ITEM = 16


async def usage_body(exchange: Exchange) -> bytes:
    limit = exchange.state.config.limits.usage_bytes
    body = await exchange.body("usage_bytes")
    if body.count(b",") > limit // MIN_BYTES_PER_ITEM:
        raise RefusalError(413, "the body has more items than fit limits.usage_bytes")
    return body


async def accept_usage(exchange: Exchange, body: bytes, parse: Callable[[bytes], Usage]) -> None:
    """Reports what `parse` makes of the body, which runs in a thread if that is large."""

    async def parse_and_report() -> None:
        await exchange.report_usage(await parse_in_thread(partial(_parse_leniently, parse, body)))

    if len(body) > LARGE_BYTES:
        await run_shielded(parse_and_report())
    else:
        await exchange.report_usage(_parse_leniently(parse, body))


def _parse_leniently(parse: Callable[[bytes], Usage], body: bytes) -> Usage:
    try:
        return parse(body)
    except RefusalError as refusal:
        if refusal.status != 400:
            raise
        repaired = mended(body)
        if repaired == body:
            raise
    return parse(repaired)
