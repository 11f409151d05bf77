"""One caller's costly request is served, and others are answered meanwhile."""

import asyncio
import threading
import tracemalloc

import pytest
import re2

from edge.api.unleash import reports
from edge.server.http import json_arrays
from tests.support import launchdarkly as ld
from tests.support.tools import eventually
from tests.support.unleash import constraint, document, feature, report, when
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
def gate(monkeypatch):
    """It stands before each match of a text that starts with x."""
    gate = Gate()
    search = re2._Regexp.search

    def gated_search(pattern, text):
        if text.startswith(b"x"):
            gate.wait()
        return search(pattern, text)

    monkeypatch.setattr(re2._Regexp, "search", gated_search)
    yield gate
    gate.opened.set()


@pytest.fixture
async def edge(start, stub, gate):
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


@pytest.mark.parametrize("unread", [[], LONG_LIST], ids=["small", "with a list that no rule reads"])
async def test_an_ordinary_context_takes_no_thread(edge, gate, unread):
    user = USER | {"groups": LONG_LIST[-10:], "unread": unread}
    gate.opened.set()
    await edge.call("REPORT", "/sdk/evalx/web/context", json=user)
    assert gate.has_held_the_loop


async def test_a_long_text_against_one_pattern(start, stub, gate):
    stub.document = ld.state(ld.flag("flag-03", ld.clause("groups", "matches", "-03$")))
    edge = await start(upstream("launchdarkly", stub, sync="poll"))

    user = USER | {"groups": "x" * 20_000}
    call = edge.call("REPORT", "/sdk/evalx/web/context", json=user)
    assert (await answer_others_while(edge, gate, call)).status == 200


async def test_a_custom_strategy_is_never_run_in_a_thread(serve, tmp_path):
    (tmp_path / "plugin.py").write_text(
        "from threading import current_thread, main_thread\n"
        "def on_loop(parameters, context): return current_thread() is main_thread()"
    )
    pattern = when(constraint("text", "REGEX", "y"))
    flags = document(feature("custom", {"name": "onLoop"}), feature("pattern", pattern))
    edge = await serve(flags, {"strategies": {"onLoop": "plugin.py:on_loop"}})
    assert await edge.enabled("text=" + "x" * 20_000) == ["custom"]


async def test_a_large_usage_report(edge, gate, monkeypatch):
    def gated(decode):
        def gated_decode(*arguments, **options):
            gate.wait()
            return decode(*arguments, **options)

        return gated_decode

    monkeypatch.setattr(json_arrays, "_split", gated(json_arrays._split))
    monkeypatch.setattr(reports, "_decode", gated(reports._decode))
    for path, body in {
        "/api/frontend/client/metrics": report({f"f{n}": (1, 0) for n in range(5000)}),
        "/events/bulk/web": [{"kind": "custom", "key": "k"}] * 5000,
    }.items():
        gate.is_reached = False
        gate.opened.clear()
        answer = await answer_others_while(edge, gate, edge.post(path, "web", body))
        assert answer.status == 202


async def test_what_could_not_be_parsed_in_steps_is_refused(start, stub):
    edge = await start(upstream("unleash", stub))
    body = report({"a": (1, 0)})
    samples = [{"value": 1, "labels": {"a": f"b{number}"}} for number in range(8000)]
    body["impactMetrics"] = [{"name": "m", "help": "h", "type": "gauge", "samples": samples}]
    assert (await edge.post("/api/frontend/client/metrics", "web", body)).status == 202
    assert await edge.metric("edge_usage_total", result="dropped") == 1

    body["bucket"]["toggles"]["a"]["variants"] = dict.fromkeys(map(str, range(20_000)), 1)
    answer = await edge.post("/api/frontend/client/metrics", "web", body)
    assert (answer.status, "variants" in answer.text) == (413, True)


async def test_a_summarys_value_is_not_parsed(edge):
    value = b"[%b[]]" % (b"[[[[[[[[[[[[[[]]]]]]]]]]]]]]," * 30_000)
    summary = b'[{"kind":"summary","features":{"flag-03":{"counters":[{"count":2,"value":%b}]}}}]'

    tracemalloc.start()
    try:
        await edge.call("POST", "/events/bulk/web", data=summary % value)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 12 * len(value)
    assert await edge.metric("edge_flag_usage_total", enabled="true") == 2
