"""Who may use a route: by address, and by key."""

import hmac

from edge.errors import RefusalError
from edge.refused_keys import Cause, KeyRefusalError
from edge.server.access.keys import Access
from edge.server.exchange import Exchange
from edge.server.routing import ADMIN, Guard, without_scheme

HOW_TO_SET_ADMIN_KEY = (
    "set server.admin_key, or EDGE_ADMIN_KEY beside the variables of a replaced tool"
)

_ADVICE = {
    Cause.UNKNOWN: "the key is not known; check it for a slip, or add it to an environment's keys",
    Cause.REVOKED: "this token has been revoked in Unleash; give the app a new one",
    Cause.REJECTED: (
        "Unleash does not accept this token: it is revoked, expired or mistyped; "
        "give the app a valid one"
    ),
}


def check_address(exchange: Exchange) -> None:
    state = exchange.state
    peer = exchange.request.remote
    is_denied = state.denied_networks.has_peer(peer)
    is_allowed = state.allowed_networks.is_empty or state.allowed_networks.has_peer(peer)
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
        raise KeyRefusalError(
            guard.wrong_kind_status,
            message,
            cause=Cause.WRONG_KIND,
            key=key,
            environment=access.environment.name,
        )


async def _look_up(exchange: Exchange, guard: Guard, first_key: str | None) -> tuple[str, Access]:
    """The first of the request's keys that opens something."""
    headers = exchange.request.headers
    candidates = [first_key, *(headers.get(name) for name in guard.other_key_headers)]
    given = [key for key in candidates if key]
    status = exchange.state.quirks.unknown_key_status or guard.unknown_status
    if not given:
        raise KeyRefusalError(status, f"a key is needed, in {guard.place}", cause=Cause.MISSING)

    for key in given:
        try:
            access = await exchange.state.keys.access_for(key)
        except RefusalError as error:
            cause = Cause.REJECTED if error.status == 403 else Cause.UNCHECKED
            raise KeyRefusalError(error.status, str(error), cause=cause, key=key) from None
        if access is not None:
            await exchange.state.turns.wait_to_go_on()
            return key, access

    # The last, as a gateway's own credentials come first.
    key = given[-1]
    cause, environment = await exchange.state.services.tokens.note_refused(key)
    raise KeyRefusalError(status, _ADVICE[cause], cause=cause, key=key, environment=environment)


def _admit_admin(exchange: Exchange) -> None:
    expected = exchange.state.config.server.admin_key
    if expected is None:
        raise RefusalError(404, f"this route is off; {HOW_TO_SET_ADMIN_KEY}")

    given = without_scheme(exchange.request.headers.get("Authorization", ""))
    if not hmac.compare_digest(given.encode(errors="replace"), expected.encode()):
        raise RefusalError(401, "the admin key is needed, as Authorization: Bearer <key>")
