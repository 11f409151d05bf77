"""A stream that tells a client when to fetch its flags again.

OFREP defines it, but any client that would otherwise have to poll can use it. One that fetches from
Unleash's frontend route may send the same context here, and then hears only of its own changes.
"""

from edge.api.unleash.frontend import interest_of
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.reply import Reply
from edge.server.routing import evaluates

PATH = "/changes"
# The event is also sent on connecting, because OpenFeature's web provider does not fetch again by
# itself after it has lost the connection.
_REFETCH_EVENTS = hub.repeating(hub.event(b'{"type":"refetchEvaluation"}'))


@evaluates
async def stream(exchange: Exchange) -> Reply:
    return exchange.stream(_REFETCH_EVENTS, await interest_of(exchange))
