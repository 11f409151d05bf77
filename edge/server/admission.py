"""Who may use a route: by address, and by key."""

import hmac

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.routing import ADMIN, Guard, without_scheme


def check_address(exchange: Exchange) -> None:
    state = exchange.state
    peer = exchange.request.remote
    is_denied = peer in state.denied_networks
    is_allowed = not state.allowed_networks or peer in state.allowed_networks
    if is_denied or not is_allowed:
        raise RefusalError(403, "this address is kept out by server.allow_list or server.deny_list")


async def admit(exchange: Exchange, guard: Guard) -> None:
    """Sets the exchange's `key` and `access`, or refuses the request."""
    if guard is ADMIN:
        _admit_admin(exchange)
        return

    keys = exchange.state.keys
    key = guard.find_key(exchange)
    if not key:
        raise _unknown_key(exchange, guard, f"a key is needed, in {guard.place}")
    access = keys.known.get(key) or await keys.access_for(key)
    if access is None:
        raise _unknown_key(exchange, guard, "the key is not known; add it to an environment's keys")
    exchange.key = key
    exchange.access = access

    role = access.scope.role
    if role not in guard.roles:
        needed = " or ".join(guard.roles)
        message = f"this is a {role} key; use a {needed} key here"
        raise RefusalError(guard.wrong_kind_status, message)


def _unknown_key(exchange: Exchange, guard: Guard, message: str) -> RefusalError:
    status = exchange.state.quirks.unknown_key_status or guard.unknown_status
    return RefusalError(status, message)


def _admit_admin(exchange: Exchange) -> None:
    expected = exchange.state.config.server.admin_key
    if expected is None:
        raise RefusalError(404, "this route is off; set server.admin_key")

    given = without_scheme(exchange.request.headers.get("Authorization", ""))
    if not hmac.compare_digest(given.encode(errors="replace"), expected.encode()):
        raise RefusalError(401, "the admin key is needed, as Authorization: Bearer <key>")
