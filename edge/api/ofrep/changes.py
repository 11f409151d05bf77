"""A stream that tells a client when to fetch its flags again.

OFREP defines it, but any client that would otherwise have to poll can use it. One that fetches from
Unleash's frontend route may send the same context here, and then hears only of its own changes.
"""

from edge.api.unleash.frontend import read_for_stream
from edge.server import results
from edge.server.caller import Caller, Evaluating
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply
from edge.server.push import hub

PATH = "/changes"
# The event is also sent on connecting, because OpenFeature's web provider does not fetch again by
# itself after it has lost the connection.
_REFETCH_EVENTS = hub.repeating(hub.event(b'{"type":"refetchEvaluation"}'))


async def _stream_for_caller(exchange: Exchange, caller: Caller) -> Reply:
    return exchange.stream(_REFETCH_EVENTS, results.interest_of(exchange, caller))


async def _stream_for_key(exchange: Exchange) -> Reply:
    return exchange.stream(_REFETCH_EVENTS, results.interest_of_key(exchange))


STREAM = Evaluating(read_for_stream, _stream_for_caller, without_context=_stream_for_key)
