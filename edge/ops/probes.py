"""Health, readiness and status. They need no key, so they show no secret and no flag name."""

from datetime import UTC, datetime

from edge import __version__
from edge.engine.types import Json
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.server.exchange import Exchange
from edge.server.payloads import json_reply
from edge.server.reply import Reply
from edge.server.state import ServerState


async def health(exchange: Exchange) -> Reply:
    return json_reply({"status": "ok"})


async def ready(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    return (
        json_reply({"status": "not ready", "reason": reason}, 503)
        if reason
        else json_reply({"status": "ready"})
    )


async def status(exchange: Exchange) -> Reply:
    return json_reply(await report(exchange.state))


async def why_not_ready(state: ServerState) -> str:
    if state.draining:
        return "shutting down"
    statuses = await state.sync.statuses()
    reasons = []
    for name, environment in state.environments.items():
        sync, max_age = statuses[name], environment.settings.max_age
        if environment.snapshot is None:
            reasons.append(
                f"{name} has no flags yet: {sync.error or 'the first sync is under way'}"
            )
        elif max_age and sync.age and sync.age > max_age:
            reasons.append(
                f"{name} has flags that are older than max_age ({max_age:g} s): {sync.error}"
            )
    return "; ".join(reasons)


async def report(state: ServerState) -> dict[str, Json]:
    statuses = await state.sync.statuses()
    return {
        "version": __version__,
        "ready": not await why_not_ready(state),
        "environments": {
            name: _describe(it, statuses[name]) for name, it in state.environments.items()
        },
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
