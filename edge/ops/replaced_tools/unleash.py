"""Unleash Edge's routes under `/internal-backstage`, and the old Unleash Proxy's probe."""

from edge.dialects.unleash import UNLEASH, token_scope
from edge.engine.json_text import as_fragments, encode
from edge.ops.probes import why_not_ready
from edge.server.access.keys import Access
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply, json_reply

_PLAIN_TEXT = "Content-Type: text/plain; charset=utf-8\r\n"


async def edge_health(exchange: Exchange) -> Reply:
    return json_reply({"status": "OK"})


async def proxy_health(exchange: Exchange) -> Reply:
    """Despite its name, it is a readiness check."""
    reason = await why_not_ready(exchange.state)
    if reason:
        return Reply(503, _PLAIN_TEXT, reason.encode())
    return Reply(200, _PLAIN_TEXT, b"ok")


async def edge_ready(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    if reason:
        return json_reply({"error": reason, "status": "NOTREADY"}, 503)
    return json_reply({"status": "READY"})


async def features(exchange: Exchange) -> Reply:
    rules_by_environment = {}
    for name, environment in exchange.state.environments.items():
        if environment.snapshot is None or environment.dialect is not UNLEASH:
            continue
        document = environment.snapshot.document
        rules_by_environment[name] = {
            "version": 2,
            "features": list(as_fragments(document.flags).values()),
            "segments": list(as_fragments(document.segments).values()),
        }

    return reply(exchange, Payload(encode(rules_by_environment)))


async def tokens(exchange: Exchange) -> Reply:
    state = exchange.state
    good_tokens = await state.services.tokens.good_tokens()

    access_by_key = {}
    for token, (name, scope) in good_tokens.items():
        if name in state.environments:
            access_by_key[token] = Access(state.environments[name], scope)
    access_by_key |= state.keys.listed

    descriptions = []
    for key, access in access_by_key.items():
        projects = ["*"]
        if access.scope.projects is not None:
            projects = sorted(access.scope.projects)

        description = {
            "token": _without_secret(key),
            "type": access.scope.role,
            "environment": access.environment.name,
            "projects": projects,
            "status": "Validated",
        }
        descriptions.append(description)

    return json_reply({"tokenValidationStatus": descriptions})


def _without_secret(key: str) -> str:
    scope = token_scope(key)
    if scope is None:
        return "***"
    return f"{scope.project}:{scope.environment}.***"
