"""Each parser, with what it feeds. A target may raise only what its caller is built to catch."""

import asyncio
import json
import random
from contextlib import suppress
from functools import cache, partial

import httpx
import msgspec
import orjson

from edge.api import SDK_APIS
from edge.api.configcat import download, values
from edge.api.launchdarkly import results, rules
from edge.api.ofrep import evaluate
from edge.api.unleash import backend, toggles
from edge.app import new_environment
from edge.comparison.context_file import parse_users
from edge.comparison.findings import Findings
from edge.comparison.made_up import PLAIN_USERS, make_up_users
from edge.comparison.sides import two_sides
from edge.config.model import AttributeSettings, EnvironmentSettings
from edge.dialects import configcat, launchdarkly, ofrep, unleash
from edge.engine.document import Document
from edge.engine.lowering import UNREADABLE
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context
from edge.environment.usage import Usage
from edge.errors import ContextError
from edge.server.access.network import Networks
from edge.server.http.parsing import from_base64, parse_object, parse_query
from edge.sync.backup import format as backup
from edge.sync.http.event_stream import EventStream
from edge.sync.tokens.verdicts import digest
from edge.sync.usage.borrowed import divide
from edge.vendors import VENDORS
from edge.vendors.base import NoStreamError
from edge.vendors.launchdarkly.document import apply as apply_launchdarkly
from edge.vendors.unleash.document import apply as apply_unleash
from edge.vendors.unleash.tokens import Validation
from tests.fuzz.other_targets import OTHER_TARGETS
from tests.support import launchdarkly as ld
from tests.support import stub
from tests.support.engine import compiled, decide
from tests.support.pairs import vendor_of
from tests.support.tools import ROOT
from tests.vendors import (
    test_configcat,
    test_launchdarkly_against_sdk,
    test_unleash_against_yggdrasil,
)

RENDERERS = (
    toggles.RENDERERS[True, False],
    results.ResultRenderer(with_reasons=True),
    values._render,
    evaluate._render,
)
GENERATORS = {
    "unleash": test_unleash_against_yggdrasil.random_document,
    "launchdarkly": test_launchdarkly_against_sdk.random_state,
    "configcat": test_configcat.random_config,
}
READERS = (
    lambda body: (unleash.UNLEASH, unleash.from_body(body)),
    lambda body: (launchdarkly.LAUNCHDARKLY, launchdarkly.read_context(body)),
    lambda body: (configcat.CONFIGCAT, configcat.read_user(body)),
    ofrep.read,
)
USERS = [{}, {"targetingKey": "a", "email": "a", "plan": "pro", "x": "1.0.0", "y": 1, "seats": "1"}]


@cache
def environments():
    typed = {
        name: AttributeSettings(source="t", type=name)
        for name in ("text", "number", "boolean", "date")
    }
    return [
        (
            new_environment(EnvironmentSettings(name=name, vendor=name, attributes=typed)),
            compiled(name, make(random.Random(1))),
        )
        for name, make in GENERATORS.items()
    ]


def answer(read, given):
    with suppress(ContextError):
        for environment, snapshot in environments():
            context = environment.context(*read(given))
            environment.dialect.identity(context.attributes).encode()
            snapshot.views.get(Scope()).render(context, toggles.RENDERERS[True, False])


def contexts(data):
    with suppress(ContextError):
        body = parse_object(data, 32)
        for read in READERS:
            answer(read, body)


def queries(data):
    query = parse_query(data.decode(errors="surrogateescape"))
    answer(lambda it: (unleash.UNLEASH, unleash.from_query(it)), query)
    with suppress(ContextError):
        parse_object(from_base64(query.get("d", "")), 32)


def serve(vendor, document):
    snapshot = Snapshot(document, VENDORS[vendor].lower)
    environment = new_environment(EnvironmentSettings(name=vendor, vendor=vendor))
    for user in USERS:
        context = environment.context(*ofrep.read(dict(user)))
        decide(snapshot, context.attributes)
        for render in RENDERERS:
            snapshot.views.get(Scope()).render(context, render)
    if vendor == "unleash":
        bodies = [backend._features(snapshot, Scope(), inline).body for inline in (True, False)]
    elif vendor == "launchdarkly":
        rules._events(Document(), snapshot, with_segments=True)
        bodies = [rules._everything(snapshot).body]
    else:
        bodies = [download._config_v6(document).body]
    assert all(map(json.loads, bodies))


def documents(vendor, data):
    try:
        document = VENDORS[vendor].read_file(orjson.loads(data))
    except UNREADABLE:
        return
    serve(vendor, document)


def stream_events(data):
    async def read():
        stream = httpx.Response(200, stream=httpx.ByteStream(data))
        return [event async for event in EventStream(stream, 2**20).events()]

    events = asyncio.run(read())
    for vendor, apply in (("unleash", apply_unleash), ("launchdarkly", apply_launchdarkly)):
        document = None
        with suppress(*UNREADABLE, NoStreamError):
            for event in events:
                document = apply(document, event.event, event.data) or document
        if document:
            serve(vendor, document)


def tokens(data):
    text = data.decode(errors="surrogateescape")
    if stated := unleash.token_scope(text):
        assert text.startswith(f"{stated.project}:{stated.environment}.")
        digest(text)
    Networks(["10.0.0.0/8"]).has_peer(text)
    with suppress(*UNREADABLE):
        hash(tuple(Validation("", "development", "").read(orjson.loads(data)).values()))


def backups(data):
    with suppress(ValueError, msgspec.DecodeError, RecursionError):
        # With a true checksum, a mutation gets past it to the code behind.
        stored = msgspec.json.decode(data, type=backup._Format1)
        stored.checksum = backup._checksum(stored.parts, stored.tokens)
        data = msgspec.json.encode(stored)
    try:
        restored = backup.parse(data, "source")
    except ValueError:
        return
    assert backup.parse(backup.dump(restored), "source") == restored
    for vendor in VENDORS:
        snapshot = Snapshot(Document.merged(restored.parts), VENDORS[vendor].lower)
        snapshot.views.get(Scope()).render(Context({}, 0, 0), evaluate._render)


def user_files(data):
    for api in SDK_APIS:
        with suppress(ContextError):
            users, _ = parse_users(data.decode(errors="replace"), api.sdk_view, ["plan", "seats"])
            for environment, snapshot in environments():
                context = users[-1].context_in(environment, now=0)
                snapshot.views.get(Scope()).render(context, api.sdk_view)


def compared_flags(data):
    """Makes up users from a document's rules, which then must agree with themselves."""
    try:
        payload = orjson.loads(data)
        vendor = vendor_of(payload)
        document = VENDORS[vendor].read_file(payload)
    except UNREADABLE:
        return

    environment = new_environment(EnvironmentSettings(name=vendor, vendor=vendor))
    environment.snapshot = Snapshot(document, environment.lower)
    sdk = SDK_APIS[len(data) % len(SDK_APIS)].sdk_view
    sides = two_sides(environment, environment, scope=Scope(), sdk=sdk)
    users, _ = make_up_users(sides, sdk)
    findings = Findings(*sides, sdk)

    async def add_all():
        for user in users[:-PLAIN_USERS][:50]:
            await findings.add(user)

    asyncio.run(add_all())
    assert all(finding.verdict == "same" for finding in findings)


def borrowed_events(data):
    try:
        data.decode()
        events = [bytes(event) for event in msgspec.json.decode(data, type=list[msgspec.Raw])]
    except (ValueError, RecursionError):
        return

    own, lenders = divide(Usage(events=events), {"lent"}, is_same_vendor=False)
    assert len(own.events) + len(lenders.events) >= len(events)


def _backup(vendor):
    document = VENDORS[vendor].read(json.loads(_small(vendor)[0]))
    return backup.dump(
        backup.Backup("source", 1.0, [document], {"digest": Scope(projects=frozenset("p"))})
    )


def _backup_with_timeline():
    (path,) = (ROOT / "tests/timeline/format-1").iterdir()
    return json.dumps(json.loads(path.read_bytes()) | {"source": "source"}).encode()


def _small(vendor):
    return [json.dumps(GENERATORS[vendor](random.Random(seed), 2)).encode() for seed in range(12)]


def _streams():
    feature = {"name": "a", "enabled": True, "strategies": [{"name": "default", "segments": [1]}]}
    changes = [
        {"type": "feature-updated", "feature": feature},
        {"type": "segment-updated", "segment": {"id": 1, "constraints": []}},
        {"type": "feature-removed", "featureName": "b"},
        {"type": "segment-removed", "segmentId": 2},
    ]
    return [
        stub.hydration({"features": []}) + stub.delta(2, *changes) + b":\n\n",
        ld.put(ld.state())
        + ld.patch(ld.flag("a", ld.in_segment("s")))
        + ld.patch(ld.segment("s"), "segments")
        + ld.delete("b", 2),
    ]


_CONTEXTS = [
    *USERS,
    {
        "context": {
            "userId": "a",
            "properties": {"joined": "2020-01-01T00:00:00Z", "t": "1e3"},
            "remoteAddress": "::1",
        }
    },
    {
        "kind": "multi",
        "user": {"key": "a", "x": [1, "a"], "o": {"x": 1}, "id": 7},
        "org": {"key": "b"},
    },
    {"key": "a", "secondary": "b", "custom": {"x": "1970-01-01T00:00:01Z", "t": "2020-01-01"}},
    {"Identifier": "a", "x": '["a"]', "y": "2,5"},
]

_USER_FILES = [
    b'sep=;\nUSER_ID;properties[plan];seats:number;on:boolean;x:json\nu1;"a;b";1.5;true;[1]\n',
    "\n".join(map(json.dumps, _CONTEXTS[1:])).encode(),
    *(json.dumps(context).encode() for context in _CONTEXTS),
]
_EVENTS = [
    {"kind": "summary", "startDate": 1, "features": {"lent": {"counters": []}, "own": {}}},
    {"kind": "feature", "key": "lent"},
    {"kind": "custom", "key": "bought"},
]

TARGETS = {
    "contexts": (contexts, [json.dumps(it).encode() for it in _CONTEXTS]),
    "queries": (
        queries,
        [
            b"userId=a+b&properties%5Bseats%5D=1e2&build=1.0.0-rc.1&t=2020-01-01&currentTime=2020-01-01T00:00:00Z&d=e30"
        ],
    ),
    **{vendor: (partial(documents, vendor), _small(vendor)) for vendor in GENERATORS},
    "tokens": (
        tokens,
        [
            b"*:development.secret",
            b"[::1]:80",
            b'{"tokens":[{"token":"t","type":"client","projects":["*"],"environment":"development"}]}',
        ],
    ),
    "user-files": (user_files, _USER_FILES),
    "compared-flags": (compared_flags, [seed for name in GENERATORS for seed in _small(name)[:4]]),
    "borrowed-events": (borrowed_events, [json.dumps(_EVENTS).encode()]),
    "backups": (backups, [*map(_backup, GENERATORS), _backup_with_timeline()]),
    "stream-events": (stream_events, _streams()),
    **OTHER_TARGETS,
}
