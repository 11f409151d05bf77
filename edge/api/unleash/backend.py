"""The rules themselves, for Unleash's backend SDKs."""

import re
from collections.abc import Iterable

import orjson

from edge.dialects.javascript import as_text
from edge.dialects.unleash import UNLEASH
from edge.engine.document import Document, fragments
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Json
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

_SEGMENTS_SINCE = (4, 2)
# Items are compact JSON, in which a quote inside text is escaped, so this finds only real members.
_SEGMENT_IDS = re.compile(rb'"segments":\[([^\]]+)\]')
_SPEC_VERSION = re.compile(r"v?([0-9]{1,9})\.([0-9]{1,9})")


async def features(exchange: Exchange) -> Reply:
    snapshot, scope = exchange.native_snapshot(UNLEASH), requested_scope(exchange)
    spec = _SPEC_VERSION.match(exchange.request.headers.get("Unleash-Client-Spec", ""))
    # An SDK that predates segments would ignore them, and turn flags on for everyone.
    inline = spec is None or (int(spec[1]), int(spec[2])) < _SEGMENTS_SINCE
    return reply(
        exchange,
        snapshot.derive((features, scope, inline), lambda: _features(snapshot, scope, inline)),
    )


async def one_feature(exchange: Exchange) -> Reply:
    snapshot, name = exchange.native_snapshot(UNLEASH), exchange.params["name"]
    if snapshot.find(name, exchange.access.scope) is None:
        raise RefusalError(404, "this key has no flag of that name")
    return reply(exchange, Payload(snapshot.document.flags[name]))


def requested_scope(exchange: Exchange) -> Scope:
    scope, query = exchange.access.scope, exchange.query
    if query.get("project", "*") not in ("", "*") and scope.projects is None:
        scope = scope._replace(projects=frozenset(exchange.request.query.getall("project", ())))
    return scope.narrowed(frozenset(), (query["namePrefix"],) if query.get("namePrefix") else ())


def visible_part(snapshot: Snapshot, scope: Scope) -> Document:
    """The flags in scope, and the segments that they use."""
    document = snapshot.document
    flags = {flag.key.name: document.flags[flag.key.name] for flag in snapshot.visible(scope)}
    used = segments_used(flags.values())
    return Document(
        flags, {key: document.segments[key] for key in sorted(used) if key in document.segments}
    )


def segments_used(flags: Iterable[bytes]) -> set[str]:
    listed = (
        key for flag in flags for ids in _SEGMENT_IDS.findall(flag) for key in ids.split(b",")
    )
    return {key.strip(b'"').removesuffix(b".0").decode() for key in listed}


def _features(snapshot: Snapshot, scope: Scope, inline: bool) -> Payload:
    part = visible_part(snapshot, scope)
    if inline:
        listed: Json = {"features": [_inlined(flag, part) for flag in part.flags.values()]}
    else:
        listed = {
            "features": list(fragments(part.flags).values()),
            "segments": list(fragments(part.segments).values()),
        }
    return Payload(
        orjson.dumps({"version": 2, **listed, "query": {"inlineSegmentConstraints": inline}})
    )


def _inlined(flag: bytes, document: Document) -> Json:
    feature = orjson.loads(flag)
    strategies = feature.get("strategies")
    for strategy in strategies if isinstance(strategies, list) else ():
        match strategy:
            case {"segments": [_, *_] as ids}:
                own = strategy.get("constraints")
                shared = [_constraints(document.segments.get(as_text(key))) for key in ids]
                strategy["constraints"] = [
                    it for group in (own or [], *shared) for it in _listed(group)
                ]
                del strategy["segments"]
    return feature


def _constraints(segment: bytes | None) -> Json:
    return None if segment is None else orjson.loads(segment).get("constraints") or []


def _listed(constraints: Json) -> list[Json]:
    """What cannot be resolved becomes a constraint that no one meets."""
    never = {"contextName": "userId", "operator": "IN", "values": []}
    return constraints if isinstance(constraints, list) else [never]
