"""What the admin key opens: explanations, and the console's data. All of it is read-only."""

import asyncio
from itertools import pairwise

import orjson

from edge import metrics
from edge.dialects import configcat, launchdarkly, ofrep, unleash
from edge.dialects.base import Dialect
from edge.engine import wording
from edge.engine.document import differences
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Attributes, Json
from edge.environment.state import Environment, Version
from edge.errors import RefusalError
from edge.ops import probes
from edge.server.exchange import Exchange
from edge.server.parsing import parse_query
from edge.server.payloads import Payload, json_reply, reply
from edge.server.reply import Reply

MAX_NAMES = 20
SYNCS_SHOWN = 8


async def explain(exchange: Exchange) -> Reply:
    asked = await exchange.context_body()
    environment, snapshot = _chosen(exchange, asked.get("environment"))
    url, name = asked.get("url"), asked.get("flag")
    context = environment.context(
        *(_from_url(exchange, url) if isinstance(url, str) else ofrep.read(asked.get("context")))
    )
    keys = [flag.key for flag in snapshot.visible(Scope()) if name in (None, flag.key.name)]
    if name is not None and not keys:
        raise RefusalError(404, "there is no flag of that name")
    explainer = environment.explainer(snapshot, context)
    decisions = await asyncio.to_thread(lambda: list(map(explainer.explain, keys)))
    return json_reply(
        {"environment": environment.name, "context": context.attributes, "decisions": decisions}
    )


async def overview(exchange: Exchange) -> Reply:
    report, totals = await probes.report(exchange.state), await exchange.state.sync.total_metrics()
    for name, described in report["environments"].items():
        environment = exchange.state.environments[name]
        version = environment.snapshot and str(environment.snapshot.document.digest)
        streams = totals.values.get((metrics.STREAMS, (name,)), 0)
        described |= {
            "version": version,
            "streams": streams,
            "usage": {},
            "changes": _changes(environment),
        }
    for (metric, labels), count in totals.values.items():
        if metric == metrics.FLAG_USAGE and labels[0] in report["environments"]:
            report["environments"][labels[0]]["usage"].setdefault(labels[1], {})[labels[2]] = count
    return json_reply(report)


async def flags(exchange: Exchange) -> Reply:
    _, snapshot = _chosen(exchange, exchange.query.get("environment"))

    def in_words() -> bytes:
        return orjson.dumps(
            {
                "flags": [
                    {"name": it.key.name, "rules": wording.rules(it)}
                    for it in snapshot.visible(Scope())
                ]
            }
        )

    return reply(exchange, Payload(await asyncio.to_thread(in_words)))


def _chosen(exchange: Exchange, name: Json) -> tuple[Environment, Snapshot]:
    matching = [it for it in exchange.state.environments.values() if name in (None, it.name)]
    if len(matching) != 1:
        raise RefusalError(
            400, f'"environment" must be one of: {", ".join(exchange.state.environments)}'
        )
    if matching[0].snapshot is None:
        raise RefusalError(503, "this environment has no flags yet")
    return matching[0], matching[0].snapshot


def _from_url(exchange: Exchange, url: str) -> tuple[Dialect, Attributes]:
    """The context in a request that an SDK made."""
    path, _, query = url.strip().partition("#")[0].partition("?")
    parts = path.rstrip("/").split("/")
    if "sse" in parts[:-1]:
        return configcat.CONFIGCAT, configcat.read_user(
            exchange.encoded_context(parts[-1]).get("user")
        )
    if {"evalx", "eval", "meval"} & set(parts[:-1]):
        return launchdarkly.LAUNCHDARKLY, launchdarkly.read_context(
            exchange.encoded_context(parts[-1])
        )
    if not query:
        raise RefusalError(
            400, "this URL holds no context; paste the request's JSON context instead"
        )
    return unleash.UNLEASH, unleash.from_query(parse_query(query))


def _changes(environment: Environment) -> list[Json]:
    def between(old: Version, new: Version) -> Json:
        changed, removed = differences(old.document.flags, new.document.flags)
        names = {
            "added": [name for name in changed if name not in old.document.flags],
            "changed": [name for name in changed if name in old.document.flags],
            "removed": removed,
            "segments": [
                key
                for keys in differences(old.document.segments, new.document.segments)
                for key in keys
            ],
        }
        return {
            "at": new.at,
            **{
                kind: {"count": len(it), "names": it[:MAX_NAMES]}
                for kind, it in names.items()
                if it
            },
        }

    if environment.snapshot is None:
        return []
    recent = list(pairwise(environment.history))[-SYNCS_SHOWN:]
    return environment.snapshot.derive(
        _changes, lambda: [between(*pair) for pair in reversed(recent)]
    )
