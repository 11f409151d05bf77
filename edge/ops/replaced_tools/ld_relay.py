"""`/status` in the format of LaunchDarkly's Relay Proxy."""

from edge import __version__
from edge.engine.types import Json
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.server.exchange import Exchange
from edge.server.reply import Reply, json_reply

# An environment whose sync is failing still counts as connected until its flags are this old.
DISCONNECTED_AFTER_SECONDS = 60


async def status(exchange: Exchange) -> Reply:
    statuses = await exchange.state.sync.statuses()

    environments = {}
    overall = "healthy"
    for name, environment in exchange.state.environments.items():
        environments[name] = _describe_environment(environment, statuses[name])
        if not _is_connected(statuses[name]):
            overall = "degraded"

    body = {
        "status": overall,
        "version": __version__,
        "clientVersion": __version__,
        "environments": environments,
    }
    return json_reply(body)


def _describe_environment(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    settings = environment.settings

    description: dict[str, Json] = {"sdkKey": "sdk-********"}
    if settings.mobile_keys:
        description["mobileKey"] = "mob-********"
    if settings.frontend_keys:
        description["envId"] = settings.frontend_keys[0].key

    description["status"] = "connected" if _is_connected(sync) else "disconnected"
    description["connectionStatus"] = _describe_connection(sync)
    description["dataStoreStatus"] = {"state": "VALID", "stateSince": _milliseconds(sync.since)}
    return description


def _is_connected(sync: SyncStatus) -> bool:
    if sync.age is None:
        return False
    return not sync.failing or sync.age <= DISCONNECTED_AFTER_SECONDS


def _describe_connection(sync: SyncStatus) -> dict[str, Json]:
    if sync.age is None:
        state = "INITIALIZING"
    elif sync.failing:
        state = "INTERRUPTED"
    else:
        state = "VALID"

    connection: dict[str, Json] = {"state": state, "stateSince": _milliseconds(sync.since)}
    if sync.error_at:
        connection["lastError"] = {"kind": "UNKNOWN", "time": _milliseconds(sync.error_at)}
    return connection


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)
