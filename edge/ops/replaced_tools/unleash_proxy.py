"""The old Unleash Proxy's health check, which is really a readiness check."""

from edge.ops.probes import why_not_ready
from edge.server.exchange import Exchange
from edge.server.reply import Reply

_HEADERS = "Content-Type: text/plain; charset=utf-8\r\n"


async def health(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    if reason:
        return Reply(503, _HEADERS, reason.encode())
    return Reply(200, _HEADERS, b"ok")
