"""Who may use a route: by address, and by key."""

import hmac

from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.keys import Access
from edge.server.routing import ADMIN, Guard, without_scheme


def check_address(exchange: Exchange) -> None:
    state = exchange.state
    peer = exchange.request.remote
    is_denied = state.denied_networks.has_peer(peer)
    is_allowed = not state.allowed_networks or state.allowed_networks.has_peer(peer)
    if is_denied or not is_allowed:
        raise RefusalError(403, "this address is kept out by server.allow_list or server.deny_list")


async def admit(exchange: Exchange, guard: Guard) -> None:
    """Sets the exchange's `key` and `access`, or refuses the request."""
    if guard is ADMIN:
        _admit_admin(exchange)
        return

    keys = exchange.state.keys
    key = guard.find_key(exchange)
    access = keys.known.get(key) if key else None
    if not key or access is None:
        key, access = await _look_up(exchange, guard, key)
    exchange.key = key
    exchange.access = access
    exchange.other_key_headers = guard.other_key_headers

    role = access.scope.role
    if role not in guard.roles and access.second_role not in guard.roles:
        needed = " or ".join(guard.roles)
        message = f"this is a {role} key; use a {needed} key here"
        raise RefusalError(guard.wrong_kind_status, message)


async def _look_up(exchange: Exchange, guard: Guard, first_key: str | None) -> tuple[str, Access]:
    """The first of the request's keys that opens something."""
    headers = exchange.request.headers
    given = [first_key, *(headers.get(name) for name in guard.other_key_headers)]
    if not any(given):
        raise _unknown_key(exchange, guard, f"a key is needed, in {guard.place}")

    for key in filter(None, given):
        access = await exchange.state.keys.access_for(key)
        if access is not None:
            return key, access
    raise _unknown_key(exchange, guard, "the key is not known; add it to an environment's keys")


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
