"""Probes and status in the shapes of the tools that Flag Edge replaces."""

import time

import orjson

from edge import __version__
from edge.dialects.unleash import UNLEASH, token_scope
from edge.engine.document import fragments
from edge.engine.types import Json
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.ops.probes import why_not_ready
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, json_reply, reply
from edge.server.reply import Reply

RELAY_DISCONNECTED_AFTER = 60


async def edge_health(exchange: Exchange) -> Reply:
    return json_reply({"status": "OK"})


async def edge_ready(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    return (
        json_reply({"error": reason, "status": "NOTREADY"}, 503)
        if reason
        else json_reply({"status": "READY"})
    )


async def edge_features(exchange: Exchange) -> Reply:
    documents = {
        name: {
            "version": 2,
            "features": list(fragments(it.snapshot.document.flags).values()),
            "segments": list(fragments(it.snapshot.document.segments).values()),
        }
        for name, it in exchange.state.environments.items()
        if it.snapshot and it.dialect is UNLEASH
    }
    return reply(exchange, Payload(orjson.dumps(documents)))


async def edge_tokens(exchange: Exchange) -> Reply:
    state = exchange.state
    known = [
        {
            "token": "{}:{}.***".format(*stated) if (stated := token_scope(key)) else "***",
            "type": access.scope.role,
            "environment": access.environment.name,
            "projects": ["*"] if access.scope.projects is None else sorted(access.scope.projects),
            "status": "Validated",
        }
        for key, access in state.keys.items()
    ]
    return json_reply({"tokenValidationStatus": known})


async def proxy_health(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    return Reply(
        503 if reason else 200,
        "Content-Type: text/plain; charset=utf-8\r\n",
        (reason or "ok").encode(),
    )


async def relay_status(exchange: Exchange) -> Reply:
    statuses = await exchange.state.sync.statuses()
    listed = {
        name: _relay_environment(it, statuses[name])
        for name, it in exchange.state.environments.items()
    }
    healthy = all(it["status"] == "connected" for it in listed.values())
    versions = {"version": __version__, "clientVersion": __version__}
    return json_reply(
        {"status": "healthy" if healthy else "degraded", **versions, "environments": listed}
    )


def _relay_environment(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    settings = environment.settings
    state = "INITIALIZING" if sync.age is None else "INTERRUPTED" if sync.failing else "VALID"
    connection: dict[str, Json] = {"state": state, "stateSince": _milliseconds(sync.since)}
    if sync.error_at:
        connection["lastError"] = {"kind": "UNKNOWN", "time": _milliseconds(sync.error_at)}
    connected = sync.age is not None and not (sync.failing and sync.age > RELAY_DISCONNECTED_AFTER)
    return {
        "sdkKey": "sdk-********",
        **({"mobileKey": "mob-********"} if settings.mobile_keys else {}),
        **({"envId": settings.frontend_keys[0].key} if settings.frontend_keys else {}),
        "status": "connected" if connected else "disconnected",
        "connectionStatus": connection,
        "dataStoreStatus": {"state": "VALID", "stateSince": _milliseconds(sync.since)},
    }


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


async def configcat_status(exchange: Exchange) -> Reply:
    statuses = await exchange.state.sync.statuses()
    sdks = {
        name: _configcat_sdk(it, statuses[name]) for name, it in exchange.state.environments.items()
    }
    states = {it["source"]["status"] for it in sdks.values()}
    overall = states.pop() if len(states) == 1 else "degraded"
    return json_reply({"status": overall, "sdks": sdks, "cache": {"status": "n/a", "records": []}})


def _configcat_sdk(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    states = ("initializing", "down") if sync.age is None else ("healthy", "degraded")
    is_file = bool(environment.settings.file)
    records = [
        f"{time.strftime('%a, %d %b %Y %H:%M:%S UTC', time.gmtime(sync.error_at))}: [error] {sync.error}"
    ]
    source = {
        "type": "file" if is_file else "remote",
        "status": states[sync.failing],
        "records": records * sync.failing,
    }
    return {"key": "********", "mode": "offline" if is_file else "online", "source": source}
