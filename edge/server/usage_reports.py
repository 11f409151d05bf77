"""Reads the body of a usage report, for every api."""

from collections.abc import Callable

from edge.engine.json_text import mended
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.server.access.user_tokens import without_tokens
from edge.server.exchange import Exchange
from edge.server.http.bodies import LARGE_BYTES
from edge.server.load.costly import parse_in_thread, run_shielded

# Tiny items take many times their size once parsed. Those of real reports are larger than this.
MIN_BYTES_PER_ITEM = 16


async def usage_body(exchange: Exchange) -> bytes:
    limit_name = "public_usage_bytes" if exchange.access.is_hardened else "usage_bytes"
    body = await exchange.body(limit_name)
    if body.count(b",") > getattr(exchange.state.config.limits, limit_name) // MIN_BYTES_PER_ITEM:
        raise RefusalError(413, f"the body has more items than fit limits.{limit_name}")
    return body


async def accept_usage(exchange: Exchange, body: bytes, parse: Callable[[bytes], Usage]) -> None:
    """Reports what `parse` makes of the body, which runs in a thread if that is large."""
    identity = exchange.access.environment.settings.identity

    def read() -> Usage:
        if identity and identity.attribute:
            return _parse_leniently(parse, without_tokens(body, identity.attribute))
        return _parse_leniently(parse, body)

    async def read_and_report() -> None:
        await exchange.report_usage(await parse_in_thread(read))

    if len(body) > LARGE_BYTES:
        await run_shielded(read_and_report())
    else:
        await exchange.report_usage(read())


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
