"""What every one of LaunchDarkly's routes does, once its handler has answered."""

import logging
from urllib.parse import quote
from weakref import WeakSet

from edge.dialects.launchdarkly import LAUNCHDARKLY
from edge.engine.tree import Role
from edge.environment.state import Environment
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply

log = logging.getLogger(__name__)

_warned_of_filters: WeakSet[Environment] = WeakSet()


def finish(exchange: Exchange, reply: Reply) -> None:
    reply.add_header("X-LD-EnvId", _environment_id(exchange))
    if exchange.query.get("filter"):
        _warn_of_filter(exchange.access.environment)


def _environment_id(exchange: Exchange) -> str:
    """The client-side ID. As that is a key, a caller who might see more with it gets the name."""
    environment = exchange.access.environment
    scope = exchange.access.scope

    if environment.dialect is LAUNCHDARKLY:
        frontend_keys = environment.settings.frontend_keys
        if scope.role is Role.FRONTEND:
            return exchange.key
        if frontend_keys and not scope.filters:
            return frontend_keys[0].key
    return quote(environment.name)


def _warn_of_filter(environment: Environment) -> None:
    if environment not in _warned_of_filters:
        _warned_of_filters.add(environment)
        log.warning(
            "%s: an SDK asks for a payload filter. That is ignored, so it gets every flag that its "
            "key may see; remove the filter from the SDK's settings",
            environment.name,
        )
