"""`/status` in the format of ConfigCat's Proxy, which calls an environment an SDK."""

import time

from edge.engine.types import Json
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply, json_reply


async def status(exchange: Exchange) -> Reply:
    statuses = await exchange.state.services.monitoring.statuses()

    sdks = {}
    for name, environment in exchange.state.environments.items():
        sdks[name] = _describe_environment(environment, statuses[name])

    # The overall status is the one that all environments share, if they do.
    distinct_statuses = {sdk["source"]["status"] for sdk in sdks.values()}
    overall = "degraded"
    if len(distinct_statuses) == 1:
        overall = distinct_statuses.pop()

    body = {
        "status": overall,
        "sdks": sdks,
        "cache": {"status": "n/a", "records": []},
    }
    return json_reply(body)


def _describe_environment(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    if environment.settings.file:
        mode = "offline"
        source_type = "file"
    else:
        mode = "online"
        source_type = "remote"

    records = []
    if sync.failing:
        failed_at = time.strftime("%a, %d %b %Y %H:%M:%S UTC", time.gmtime(sync.error_at))
        records.append(f"{failed_at}: [error] {sync.error}")

    source = {"type": source_type, "status": _source_status(sync), "records": records}
    return {"key": "********", "mode": mode, "source": source}


def _source_status(sync: SyncStatus) -> str:
    has_flags = sync.age is not None
    if has_flags and sync.failing:
        return "degraded"
    if has_flags:
        return "healthy"
    if sync.failing:
        return "down"
    return "initializing"
