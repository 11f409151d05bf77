"""Tells an Edge that has this one as its upstream which of its callers' tokens are valid."""

import asyncio

from edge.dialects.unleash import UNLEASH, token_scope
from edge.engine.tree import Role
from edge.engine.types import Json
from edge.errors import RefusalError
from edge.server.access.keys import Access
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply, json_reply

MAX_TOKENS = 1000


async def validate(exchange: Exchange) -> Reply:
    body = await exchange.context_body()
    tokens: Json = body.get("tokens")
    if not _is_list_of_tokens(tokens):
        message = f'the body must be {{"tokens": [...]}}, with up to {MAX_TOKENS} of them'
        raise RefusalError(400, message)

    # Looked up together, so that the new ones among them are checked in batches.
    distinct_tokens = list(dict.fromkeys(tokens))
    lookups = [_look_up(exchange, token) for token in distinct_tokens]
    accesses = await asyncio.gather(*lookups)

    valid = []
    for token, access in zip(distinct_tokens, accesses, strict=True):
        if access is not None and _is_usable_downstream(access):
            valid.append(_describe_token(token, access))
    return json_reply({"tokens": valid})


async def _look_up(exchange: Exchange, token: str) -> Access | None:
    try:
        return await exchange.state.keys.access_for(token)
    except RefusalError as refusal:
        if refusal.status == 403:
            return None
        # The token could not be checked. If it were just left out, the caller would take it for
        # revoked, so the whole request fails.
        raise


def _is_list_of_tokens(tokens: Json) -> bool:
    if not isinstance(tokens, list) or len(tokens) > MAX_TOKENS:
        return False
    return all(isinstance(token, str) for token in tokens)


def _is_usable_downstream(access: Access) -> bool:
    if access.environment.dialect is not UNLEASH:
        return False

    # The reply cannot express name filters or any safeguard, so a key with either would see more
    # at the other Edge than it does here.
    if access.scope.filters or access.is_guarded:
        return False
    needs_hash = access.environment.settings.secure_mode and access.scope.role is Role.FRONTEND
    return not needs_hash


def _describe_token(token: str, access: Access) -> dict[str, Json]:
    scope = access.scope

    projects = ["*"]
    if scope.projects is not None:
        projects = sorted(scope.projects)

    environment = access.environment.settings.name
    named_in_token = token_scope(token)
    if named_in_token:
        environment = named_in_token.environment

    return {
        "token": token,
        "type": "backend" if scope.role is Role.BACKEND else "frontend",
        "projects": projects,
        "environment": environment,
        "status": "Validated",
    }
