"""Who may use a route: by address, and by key."""

import hmac

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.routing import ADMIN, Guard, without_scheme


def check_address(exchange: Exchange) -> None:
    state, peer = exchange.state, exchange.request.remote
    if peer in state.denied or (state.allowed and peer not in state.allowed):
        raise RefusalError(403, "this address is kept out by server.allow_list or server.deny_list")


async def admit(exchange: Exchange, guard: Guard) -> None:
    if guard is ADMIN:
        return _admit_admin(exchange)
    state, key = exchange.state, guard.find_key(exchange)
    access = (state.keys.get(key) or await state.access_for(key)) if key else None
    if key is None or access is None:
        status = state.quirks.unknown_key_status or guard.unknown_status
        raise RefusalError(
            status,
            "the key is not known; add it to an environment's keys"
            if key
            else f"a key is needed, in {guard.place}",
        )
    exchange.access, exchange.key = access, key
    if access.scope.role not in guard.roles:
        needed = " or ".join(guard.roles)
        raise RefusalError(
            guard.wrong_kind_status, f"this is a {access.scope.role} key; use a {needed} key here"
        )
    return None


def _admit_admin(exchange: Exchange) -> None:
    expected = exchange.state.config.server.admin_key
    if expected is None:
        raise RefusalError(404, "this route is off; set server.admin_key")
    given = without_scheme(exchange.request.headers.get("Authorization", ""))
    if not hmac.compare_digest(given.encode(errors="replace"), expected.encode()):
        raise RefusalError(401, "the admin key is needed, as Authorization: Bearer <key>")
