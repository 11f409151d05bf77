"""Evaluated flags, for LaunchDarkly's browser and mobile SDKs."""

from dataclasses import dataclass

from edge.dialects.launchdarkly import LAUNCHDARKLY, read_context
from edge.engine.document import encode
from edge.engine.types import Context, Decision, Json, Reason
from edge.errors import RefusalError
from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, json_reply, reply
from edge.server.reply import Reply

# Results can change while a flag's version does not, so a patch could be ignored; a ping never is.
_PING = hub.event(b" ", "ping")


_REASONS = {
    Reason.STATIC: {"kind": "FALLTHROUGH"},
    Reason.SPLIT: {"kind": "FALLTHROUGH"},
    Reason.TARGETING_MATCH: {"kind": "TARGET_MATCH"},
    Reason.DISABLED: {"kind": "OFF"},
    Reason.ERROR: {"kind": "ERROR", "errorKind": "MALFORMED_FLAG"},
}


def _foreign(decision: Decision) -> dict[str, Json]:
    """Other vendors number neither variations nor versions. To an SDK, no variation means no value."""
    variation = None if decision.value is None else int(decision.value is True)
    return {"variation": variation, "version": 0, "reason": _REASONS[decision.reason]}


@dataclass(frozen=True, eq=False)
class ResultRenderer:
    with_reasons: bool

    def __call__(self, name: str, decision: Decision) -> bytes:
        native = decision.native if decision.vendor == LAUNCHDARKLY.name else _foreign(decision)
        result: dict[str, Json] = {"value": decision.value, **native}
        reason = result.pop("reason")
        if self.with_reasons or "trackReason" in result:
            result["reason"] = (
                reason | {"bigSegmentsStatus": decision.remark} if decision.remark else reason
            )
        return b",%b:%b" % (encode(name), encode(result))


PLAIN = ResultRenderer(with_reasons=False)
WITH_REASONS = ResultRenderer(with_reasons=True)


async def poll(exchange: Exchange) -> Reply:
    context = await _context(exchange)
    render = WITH_REASONS if exchange.query.get("withReasons") == "true" else PLAIN
    pieces = exchange.render(context, render)
    return reply(exchange, Payload(enclose(b"{", pieces, b"}")))


async def stream(exchange: Exchange) -> Reply:
    await _context(exchange)
    return await pings(exchange)


async def pings(exchange: Exchange) -> Reply:
    return exchange.stream(hub.when_changed(exchange.access.scope, _PING))


async def fall_back(exchange: Exchange) -> Reply:
    answer = json_reply({"message": "FDv2 is not served here; use FDv1"}, 404)
    answer.add_header("X-LD-FD-Fallback", "true")
    return answer


async def _context(exchange: Exchange) -> Context:
    if "context" in exchange.params:
        given = exchange.encoded_context(exchange.params["context"])
    elif exchange.request.content_type == "application/json":
        given = await exchange.context_body()
    else:
        raise RefusalError(415, "the Content-Type must be application/json")
    return exchange.context(LAUNCHDARKLY, read_context(given))
