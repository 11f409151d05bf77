"""Health, readiness and status. They need no key, so they show no secret and no flag name."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime

from edge import __version__
from edge.engine.types import Json
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.server.exchange import Exchange
from edge.server.http.reply import Reply, json_reply
from edge.server.state import ServerState


async def health(exchange: Exchange) -> Reply:
    return json_reply({"status": "ok"})


async def ready(exchange: Exchange) -> Reply:
    reason = await why_not_ready(exchange.state)
    if reason:
        return json_reply({"status": "not ready", "reason": reason}, 503)
    return json_reply({"status": "ready"})


async def status(exchange: Exchange) -> Reply:
    state = exchange.state
    failing_jobs = await state.services.monitoring.failing_jobs()
    statuses = await state.services.monitoring.statuses()
    return json_reply(status_report(state, statuses, failing_jobs))


async def why_not_ready(state: ServerState) -> str:
    """Why this instance should get no traffic, in words. It is empty if the instance is ready."""
    # The main process may have gone by then, and could not be asked.
    statuses = {} if state.draining else await state.services.monitoring.statuses()
    return _reasons_against_ready(state, statuses)


def is_ready(state: ServerState, statuses: Mapping[str, SyncStatus]) -> bool:
    return not _reasons_against_ready(state, statuses)


def _reasons_against_ready(state: ServerState, statuses: Mapping[str, SyncStatus]) -> str:
    if state.draining:
        return "shutting down"
    return "; ".join(filter(None, (status.not_ready_reason for status in statuses.values())))


def status_report(
    state: ServerState, statuses: Mapping[str, SyncStatus], failing_jobs: list[tuple[str, ...]]
) -> dict[str, Json]:
    """The body of `/status`, in Flag Edge's own format."""
    environments = {}
    for name, environment in state.environments.items():
        environments[name] = _describe_environment(environment, statuses[name])
        environments[name]["failing_jobs"] = [
            job for owner, job in failing_jobs if owner in (name, "")
        ]

    return {
        "version": __version__,
        "ready": is_ready(state, statuses),
        "environments": environments,
    }


def _describe_environment(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    age_seconds = None
    if sync.age is not None:
        age_seconds = round(sync.age, 1)

    problems = environment.problems(environment.snapshot)

    last_error = None
    if sync.error and sync.error_at:
        last_error = {
            "message": sync.error,
            "at": datetime.fromtimestamp(round(sync.error_at), UTC).isoformat(),
            "ongoing": sync.failing,
        }

    return {
        "vendor": environment.settings.vendor,
        "source": sync.source,
        "mode": sync.mode,
        "polling_reason": sync.polling_reason,
        "age_seconds": age_seconds,
        "flags": environment.flag_count,
        "problems": Counter(problem.topic for problem in problems),
        "unsynced_projects": sync.unsynced_projects,
        "revoked_tokens": sync.revoked_tokens,
        "last_error": last_error,
        "backup_error": sync.backup_error,
        **_describe_overrides(environment, sync),
        **({"identity": asdict(sync.identity)} if sync.identity else {}),
        **_describe_sdk_store(sync),
    }


def _describe_overrides(environment: Environment, sync: SyncStatus) -> dict[str, Json]:
    if sync.overrides is None:
        return {}

    error = None
    if sync.overrides.error:
        error = "the overrides file as it is now is not in force; the log and the console say why"
    counts = {"in_force": len(environment.overrides), "problems": len(sync.overrides.problems)}
    return {"overrides": counts | {"error": error}}


def _describe_sdk_store(sync: SyncStatus) -> dict[str, Json]:
    """Each part is there only if it is in use."""
    parts: dict[str, Json] = {}
    if store := sync.sdk_store:
        parts["sdk_store"] = {
            "behind_seconds": round(store.behind_seconds, 1),
            "differing_items": store.differing_items,
            "error": store.error,
        }

    if segments := sync.big_segments:
        age_seconds = None
        if segments.synced_at is not None:
            age_seconds = round(max(0, time.time() - segments.synced_at), 1)
        parts["big_segments"] = {
            "status": segments.status.name,
            "age_seconds": age_seconds,
            "error": segments.error,
        }
    return parts
