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
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply, json_reply

# The overview shows this many of the latest updates, and this many names of each kind in one.
MAX_UPDATES_SHOWN = 8
MAX_NAMES_SHOWN = 20

# A path with one of these segments is LaunchDarkly's, and ends in a context in base64.
_LAUNCHDARKLY_PATH_SEGMENTS = frozenset({"evalx", "eval", "meval"})


async def explain(exchange: Exchange) -> Reply:
    """The decision of one flag, or of all, for a context or for the URL of an SDK's request."""
    body = await exchange.context_body()
    environment, snapshot = _choose_environment(exchange, body.get("environment"))

    url = body.get("url")
    if isinstance(url, str):
        dialect, attributes = _context_in_url(exchange, url)
    else:
        dialect, attributes = ofrep.read(body.get("context"))
    context = environment.context(dialect, attributes)

    keys = [flag.key for flag in snapshot.visible(Scope())]
    name = body.get("flag")
    if name is not None:
        keys = [key for key in keys if key.name == name]
        if not keys:
            raise RefusalError(404, "there is no flag of that name")

    # Explaining is slow, so it runs in a thread and holds up no SDK's request.
    explainer = environment.explainer(snapshot, context)
    decisions = await asyncio.to_thread(lambda: [explainer.explain(key) for key in keys])

    explanation = {
        "environment": environment.name,
        "context": context.attributes,
        "decisions": decisions,
    }
    return json_reply(explanation)


async def overview(exchange: Exchange) -> Reply:
    """What `/status` has, with each environment's version, streams, usage and recent changes."""
    totals = await exchange.state.sync.total_metrics()
    # Nothing is awaited after the report, or a reload could remove an environment that it names.
    report = await probes.status_report(exchange.state)
    descriptions = report["environments"]

    for name, description in descriptions.items():
        environment = exchange.state.environments[name]
        version = None
        if environment.snapshot is not None:
            version = str(environment.snapshot.document.digest)

        description["version"] = version
        description["streams"] = totals.values.get((metrics.STREAMS, (name,)), 0)
        description["usage"] = {}
        description["changes"] = _recent_changes(environment)

    for (metric, labels), count in totals.values.items():
        if metric != metrics.FLAG_USAGE:
            continue
        environment_name, flag_name, enabled = labels
        if environment_name in descriptions:
            usage_by_flag = descriptions[environment_name]["usage"]
            flag_usage = usage_by_flag.setdefault(flag_name, {})
            flag_usage[enabled] = count

    return json_reply(report)


async def flags(exchange: Exchange) -> Reply:
    """Each flag's rules, in words."""
    _, snapshot = _choose_environment(exchange, exchange.query.get("environment"))
    body = await asyncio.to_thread(_flags_in_words, snapshot)
    return reply(exchange, Payload(body))


def _flags_in_words(snapshot: Snapshot) -> bytes:
    descriptions = []
    for flag in snapshot.visible(Scope()):
        descriptions.append({"name": flag.key.name, "rules": wording.rules(flag)})
    return orjson.dumps({"flags": descriptions})


def _choose_environment(exchange: Exchange, name: Json) -> tuple[Environment, Snapshot]:
    """The named environment and its snapshot. If there is only one, the name may be None."""
    environments = exchange.state.environments

    candidates = list(environments.values())
    if name is not None:
        candidates = [candidate for candidate in candidates if candidate.name == name]
    if len(candidates) != 1:
        known_names = ", ".join(environments)
        raise RefusalError(400, f'"environment" must be one of: {known_names}')

    environment = candidates[0]
    if environment.snapshot is None:
        raise RefusalError(503, "this environment has no flags yet")
    return environment, environment.snapshot


def _context_in_url(exchange: Exchange, url: str) -> tuple[Dialect, Attributes]:
    """The context in a request that an SDK made. The URL's shape tells whose SDK it was."""
    without_fragment, _, _ = url.strip().partition("#")
    path, _, query = without_fragment.partition("?")
    *leading_segments, last_segment = path.rstrip("/").split("/")

    if "sse" in leading_segments:
        arguments = exchange.encoded_context(last_segment)
        return configcat.CONFIGCAT, configcat.read_user(arguments.get("user"))

    if _LAUNCHDARKLY_PATH_SEGMENTS.intersection(leading_segments):
        context = exchange.encoded_context(last_segment)
        return launchdarkly.LAUNCHDARKLY, launchdarkly.read_context(context)

    if query:
        return unleash.UNLEASH, unleash.from_query(parse_query(query))

    raise RefusalError(400, "this URL holds no context; paste the request's JSON context instead")


def _recent_changes(environment: Environment) -> list[Json]:
    """What each of the latest updates changed, newest first."""
    if environment.snapshot is None:
        return []

    updates = list(pairwise(environment.history))
    recent_updates = updates[-MAX_UPDATES_SHOWN:]

    def build() -> list[Json]:
        return [_describe_update(old, new) for old, new in reversed(recent_updates)]

    return environment.snapshot.cached(_recent_changes, build)


def _describe_update(old: Version, new: Version) -> Json:
    old_flags = old.document.flags
    changed_flags, removed_flags = differences(old_flags, new.document.flags)
    changed_segments, removed_segments = differences(old.document.segments, new.document.segments)

    names_by_kind = {
        "added": [name for name in changed_flags if name not in old_flags],
        "changed": [name for name in changed_flags if name in old_flags],
        "removed": removed_flags,
        "segments": changed_segments + removed_segments,
    }

    description: dict[str, Json] = {"at": new.at}
    for kind, names in names_by_kind.items():
        if names:
            description[kind] = {"count": len(names), "names": names[:MAX_NAMES_SHOWN]}
    return description
