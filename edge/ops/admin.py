"""What the admin key opens: explanations, and the console's data. All of it is read-only."""

import asyncio
from pathlib import Path

import msgspec
import orjson

from edge import metrics
from edge.engine import wording
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Json
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.ops import probes
from edge.ops.explain.answer import answer
from edge.ops.explain.question import read_question
from edge.ops.explain.replay import Replay, choose_environment
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply, json_reply
from edge.timeline.entries import Entry

_DEMO_FOLDER = Path(__file__).resolve().parent.parent / "demo"


async def explain(exchange: Exchange) -> Reply:
    """The decision of one flag, or of all, for an SDK's request or for a context."""
    return json_reply(await answer(await _admitted_replay(exchange)))


async def history(exchange: Exchange) -> Reply:
    """When the results for such a request last changed, and why."""
    replay = await _admitted_replay(exchange)
    await replay.run()
    assert replay.evaluated_context is not None

    name = replay.access.environment.name
    found = await exchange.state.sync.hits(name, replay.evaluated_context, replay.asked_scope())

    hits = []
    for hit in found.hits:
        results = [result._asdict() for result in hit.results]
        change = _describe_entry(hit.entry) if hit.entry else None
        hits.append({"at": hit.at, "results": results, "change": change})
    return json_reply({"since": found.since, "hits": hits})


async def timeline(exchange: Exchange) -> Reply:
    """The latest changes in words, newest first."""
    environment = choose_environment(exchange.state, exchange.query.get("environment"))
    since, entries = await exchange.state.sync.timeline(environment.name)
    changes = [_describe_entry(entry) for entry in reversed(entries)]
    return reply(exchange, Payload(orjson.dumps({"since": since, "changes": changes})))


async def traffic(exchange: Exchange) -> Reply:
    """The counters over the last minutes, and the keys that have been refused."""
    sync = exchange.state.sync
    samples = [sample._asdict() for sample in await sync.activity()]
    refused_keys = (await sync.total_metrics()).refused_keys.newest_first()
    return json_reply({"samples": samples, "refused_keys": refused_keys})


async def overview(exchange: Exchange) -> Reply:
    """What `/status` has, with errors in full, and each environment's version and streams."""
    state = exchange.state
    totals = await state.sync.total_metrics()
    statuses = await state.sync.statuses()
    # Nothing is awaited from here on, or a reload could remove an environment that it names.
    report = probes.status_report(state, statuses)
    descriptions = report["environments"]

    for name, description in descriptions.items():
        environment = state.environments[name]
        description["version"] = None
        if environment.snapshot is not None:
            description["version"] = str(environment.snapshot.document.digest)
        if description["last_error"]:
            description["last_error"]["message"] = statuses[name].error_in_full

        description["silent_seconds"] = statuses[name].silent_seconds
        description["streams"] = totals.values.get((metrics.STREAMS, (name,)), 0)
        description["is_demo"] = _is_demo(environment)
    return json_reply(report)


async def flags(exchange: Exchange) -> Reply:
    """Each flag's rules, in words."""
    environment = choose_environment(exchange.state, exchange.query.get("environment"))
    if environment.snapshot is None:
        raise RefusalError(503, "this environment has no flags yet")

    body = await asyncio.to_thread(_flags_in_words, environment.snapshot)
    return reply(exchange, Payload(body))


async def usage(exchange: Exchange) -> Reply:
    """How often SDKs have reported each flag as on and as off."""
    environment = choose_environment(exchange.state, exchange.query.get("environment"))
    totals = await exchange.state.sync.total_metrics()

    by_flag: dict[str, dict[str, float]] = {}
    for (metric, labels), count in totals.values.items():
        if metric == metrics.FLAG_USAGE and labels[0] == environment.name:
            _, flag, enabled = labels
            by_flag.setdefault(flag, {})[enabled] = count
    return reply(exchange, Payload(orjson.dumps({"usage": by_flag})))


async def _admitted_replay(exchange: Exchange) -> Replay:
    replay = Replay(read_question(await exchange.context_body()), exchange.state)
    await replay.admit()
    return replay


def _describe_entry(entry: Entry) -> Json:
    return {
        "at": entry.at,
        "earliest": entry.earliest,
        "items": msgspec.to_builtins(entry.items),
        "more_items": entry.more_items,
    }


def _flags_in_words(snapshot: Snapshot) -> bytes:
    descriptions = []
    for flag in snapshot.visible(Scope()):
        description = {
            "name": flag.key.name,
            "is_off": wording.is_switched_off(flag),
            "hidden_from": flag.hidden_from,
            "rules": wording.rules(flag),
        }
        descriptions.append(description)
    return orjson.dumps({"flags": descriptions})


def _is_demo(environment: Environment) -> bool:
    file = environment.settings.file
    return file is not None and Path(file).resolve().parent == _DEMO_FOLDER
