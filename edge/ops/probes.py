"""Health, readiness and status. They need no key, so they show no secret and no flag name."""

from datetime import UTC, datetime

from edge import __version__
from edge.engine.types import Json
from edge.environment import Environment, SyncStatus
from edge.server.exchange import Exchange
from edge.server.replies import json_reply
from edge.server.site import Site
from edge.server.wire import Reply


async def health(exchange: Exchange) -> Reply:
    return json_reply({"status": "ok"})


async def ready(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.site)
    return json_reply({"status": "not ready", "reason": reason}, 503) if reason else json_reply({"status": "ready"})


async def status(exchange: Exchange) -> Reply:
    return json_reply(await report(exchange.site))


async def why_not_ready(site: Site) -> str:
    if site.draining:
        return "shutting down"
    statuses = await site.control.statuses()
    reasons = []
    for name, environment in site.environments.items():
        sync, max_age = statuses[name], environment.settings.max_age
        if environment.snapshot is None:
            reasons.append(f"{name} has no flags yet: {sync.error or 'the first sync is under way'}")
        elif max_age and sync.age and sync.age > max_age:
            reasons.append(f"{name} has flags that are older than max_age ({max_age:g} s): {sync.error}")
    return "; ".join(reasons)


async def report(site: Site) -> dict[str, Json]:
    statuses = await site.control.statuses()
    return {
        "version": __version__,
        "ready": not await why_not_ready(site),
        "environments": {name: _describe(it, statuses[name]) for name, it in site.environments.items()},
    }


def _describe(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    snapshot = environment.snapshot
    error = None
    if sync.error and sync.error_at:
        error = {
            "message": sync.error,
            "at": datetime.fromtimestamp(round(sync.error_at), UTC),
            "ongoing": sync.failing,
        }
    return {
        "vendor": environment.settings.vendor,
        "source": sync.source,
        "mode": sync.mode,
        "age_seconds": None if sync.age is None else round(sync.age, 1),
        "flags": len(snapshot.document.flags) if snapshot else 0,
        "problems": snapshot.problem_counts if snapshot else {},
        "last_error": error,
        "backup_error": sync.backup_error,
    }
