"""Tells an Edge further down which of its callers' tokens are good."""

from edge.dialects.unleash import UNLEASH, token_scope
from edge.engine.tree import Role
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import json_reply
from edge.server.reply import Reply

MAX_TOKENS = 1000


async def validate(exchange: Exchange) -> Reply:
    tokens = (await exchange.context_body()).get("tokens")
    if (
        not isinstance(tokens, list)
        or len(tokens) > MAX_TOKENS
        or not all(isinstance(it, str) for it in tokens)
    ):
        raise RefusalError(
            400, f'the body must be {{"tokens": [...]}}, with up to {MAX_TOKENS} of them'
        )
    valid = []
    for token in dict.fromkeys(tokens):
        try:
            access = await exchange.state.access_for(token)
        except RefusalError as refusal:
            # Leaving out a token that could not be checked would have it taken for revoked.
            if refusal.status != 403:
                raise
            continue
        if access is None or access.environment.dialect is not UNLEASH:
            continue
        scope, settings, stated = access.scope, access.environment.settings, token_scope(token)
        # The reply cannot express these limits, so such a key would see more down there.
        if scope.filters or (settings.secure_mode and scope.role is Role.FRONTEND):
            continue
        valid.append(
            {
                "token": token,
                "type": "backend" if scope.role is Role.BACKEND else "frontend",
                "projects": ["*"] if scope.projects is None else sorted(scope.projects),
                "environment": stated.environment if stated else settings.name,
                "status": "Validated",
            }
        )
    return json_reply({"tokens": valid})
