"""One caller's costly request is served, and others are answered meanwhile."""

import asyncio
import threading

import msgspec
import pytest
import re2

from tests.support import launchdarkly as ld
from tests.support.tools import eventually
from tests.support.unleash import report
from tests.support.vendors import upstream

NAMES = [f"flag-{number:02}" for number in range(20)]
# Only the last entry matches, so every pattern meets them all.
LONG_LIST = [*["x"] * 2000, "group-07"]
USER = {"kind": "user", "key": "u1", "groups": LONG_LIST}
OFREP = {"context": {"targetingKey": "u1", "groups": LONG_LIST}}
CONFIGCAT = {"key": "flag-07", "user": {"Identifier": "u1", "groups": LONG_LIST}}


def pattern_flags(*more):
    flags = [ld.flag(name, ld.clause("groups", "matches", f"-{name[-2:]}$")) for name in NAMES]
    return ld.state(*flags, *more)


class Gate:
    """Holds up some work until the test lets it go on."""

    def __init__(self):
        self.is_reached = False
        self.has_held_the_loop = False
        self.opened = threading.Event()

    def wait(self):
        self.is_reached = True
        if threading.current_thread() is threading.main_thread():
            self.has_held_the_loop = True
        else:
            self.opened.wait()


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.opened.set()


@pytest.fixture
async def edge(start, stub, gate, monkeypatch):
    """The gate stands before each match of an entry of the long list."""
    search = re2._Regexp.search

    def gated_search(pattern, text):
        if text == b"x":
            gate.wait()
        return search(pattern, text)

    monkeypatch.setattr(re2._Regexp, "search", gated_search)
    stub.document = pattern_flags()
    yield await start(upstream("launchdarkly", stub, sync="poll"))
    gate.opened.set()


async def answer_others_while(edge, gate, call):
    costly = asyncio.ensure_future(call)
    await eventually(lambda: gate.is_reached)
    assert "flag-03" in await edge.enabled("groups=a-03")
    gate.opened.set()

    answer = await costly
    assert not gate.has_held_the_loop
    return answer


@pytest.mark.parametrize(
    ("method", "path", "body", "match"),
    [
        ("REPORT", "/sdk/evalx/web/context", USER, '"flag-07":{"value":true'),
        ("POST", "/ofrep/v1/evaluate/flags", OFREP, '"flag-07","value":true'),
        ("POST", "/ofrep/v1/evaluate/flags/flag-07", OFREP, '"value":true'),
        ("POST", "/api/web/eval-all", CONFIGCAT, '"flag-07":{"value":true'),
        ("POST", "/api/web/eval", CONFIGCAT, '"value":true'),
    ],
)
async def test_a_long_list_against_many_patterns(edge, gate, method, path, body, match):
    answer = await answer_others_while(edge, gate, edge.call(method, path, "web", json=body))
    assert match in answer.text
    assert answer.text.count('"value":true') == 1


async def test_a_stream_hears_of_a_change_made_while_it_is_evaluated(edge, stub, gate):
    async with edge.stream("/ping/web") as other:
        await other.frame()

        async def first_two_events():
            async with edge.stream(f"/sse/web/eval-all/{ld.encoded(CONFIGCAT)}") as events:
                return [await events.frame(), await events.frame()]

        costly = asyncio.create_task(first_two_events())
        await eventually(lambda: gate.is_reached)
        stub.document = pattern_flags(ld.flag("new"))
        await other.frame()

    first, second = await answer_others_while(edge, gate, costly)
    assert ('"new"' in str(first), '"new"' in str(second)) == (False, True)


async def test_an_ordinary_context_takes_no_thread(edge, gate):
    user = USER | {"groups": LONG_LIST[-10:]}
    gate.opened.set()
    await edge.call("REPORT", "/sdk/evalx/web/context", json=user)
    assert gate.has_held_the_loop


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/api/frontend/client/metrics", report({f"f{n}": (1, 0) for n in range(5000)})),
        ("/events/bulk/web", [{"kind": "custom", "key": "k"}] * 5000),
    ],
    ids=["unleash", "launchdarkly"],
)
async def test_a_large_usage_report(edge, gate, monkeypatch, path, body):
    decode = msgspec.json.decode

    def gated_decode(data, **options):
        gate.wait()
        return decode(data, **options)

    monkeypatch.setattr(msgspec.json, "decode", gated_decode)
    answer = await answer_others_while(edge, gate, edge.post(path, "web", body))
    assert answer.status == 202
