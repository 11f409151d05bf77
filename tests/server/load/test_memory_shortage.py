"""A real process that is short of memory, and an update that runs out of it."""

import json
import re
import resource
from pathlib import Path

import orjson
import pytest

from tests.support.fixtures import Caller
from tests.support.process import serving
from tests.support.tools import becomes, eventually, free_port, replace_text
from tests.support.unleash import PRO, document, feature, report
from tests.support.vendors import VENDORS, flags_on, upstream

MIB = 2**20
FIELDS = {resource.RLIMIT_DATA: "VmData", resource.RLIMIT_AS: "VmSize"}

pytestmark = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it needs Linux")


@pytest.fixture
async def edge(tmp_path, stub, session):
    port = free_port()
    stub.document = document(feature("a"))
    (tmp_path / "edge.toml").write_text(f"""
        server = {{ host = "127.0.0.1", port = {port}, drain_delay = 0, drain_timeout = 1 }}
        [[environments]]
        name = "main"
        vendor = "unleash"
        url = "{stub.url}"
        token = "t"
        poll_interval = 0.1
        frontend_keys = ["web"]
    """)
    log = tmp_path / "log"
    with serving(log, "serve", "--config", tmp_path / "edge.toml") as process:
        caller = await Caller(session, f"http://127.0.0.1:{port}").ready()
        caller.pid = process.pid
        caller.log = log
        await caller.get("/metrics")
        yield caller
    assert " ERROR " not in log.read_text()


def leave_free(edge, kind, share):
    """Sets a limit of which this share is free."""
    status = Path(f"/proc/{edge.pid}/status").read_text()
    used = int(re.search(rf"{FIELDS[kind]}:\s*(\d+)", status)[1]) * 1024
    limit = int(used / (1 - share))
    resource.prlimit(edge.pid, kind, (limit, resource.RLIM_INFINITY))
    return limit - used


def lift_limit(edge, kind):
    resource.prlimit(edge.pid, kind, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))


async def stream_answer(edge):
    async with edge.request("GET", "/ping/web") as response:
        return response.status, "" if response.ok else await response.text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", FIELDS, ids=FIELDS.values())
async def test_streams_and_large_bodies_are_refused_while_the_rest_goes_on(edge, stub, kind):
    leave_free(edge, kind, share=0.11)

    status, text = await stream_answer(edge)
    assert (status, "memory" in text, "ulimit" in text) == (503, True, True)

    for flag_count in (2000, 20_000):
        large = report({f"flag-with-a-name-{n}": (1, 0) for n in range(flag_count)})
        answer = await edge.post("/api/frontend/client/metrics", "web", large)
        assert (answer.status, "memory" in answer.text) == (503, True)

    small = await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
    assert (small.status, await edge.code("/ready")) == (202, 200)
    assert await edge.metric("edge_shortages_total", resource="memory") == 3
    assert edge.log.read_text().count("are refused, as there is not enough memory") == 1

    lift_limit(edge, kind)
    assert await stream_answer(edge) == (200, "")


@pytest.mark.slow
async def test_a_body_is_refused_if_it_would_fit_only_until_it_is_parsed(edge):
    free = leave_free(edge, resource.RLIMIT_DATA, share=0.4)
    events = b"[%b{}]" % (b'{"kind":"custom"},' * (free // 10 // 18))
    answer = await edge.call("POST", "/events/bulk/web", data=events)
    assert (answer.status, "memory" in answer.text) == (503, True)
    assert await stream_answer(edge) == (200, "")


@pytest.mark.slow
async def test_an_update_that_does_not_fit_leaves_the_last_good_flags(edge, stub):
    free = leave_free(edge, resource.RLIMIT_DATA, share=0.5)
    # It is small, but each of its patterns compiles to a large program.
    pattern = {"contextName": "a", "operator": "REGEX"}
    names = [f"f{number}" for number in range(free // 20_000)]
    rules = [{"name": "default", "constraints": [pattern | {"value": rf"^\w\w{n}"}]} for n in names]
    stub.document = document(feature("b"), *map(feature, names, rules))

    assert "not enough memory" in await eventually(edge.error)
    assert "ulimit -d" in await edge.error()
    assert await edge.enabled() == ["a"]
    assert await edge.metric("edge_shortages_total", resource="memory")
    assert edge.log.read_text().count("the update was not applied") == 1

    lift_limit(edge, resource.RLIMIT_DATA)
    stub.document = document(feature("c"))
    await becomes(edge.enabled, ["c"])


def orjson_fails_on(monkeypatch, marker):
    """It reports a lack of memory as a fault in the JSON."""
    loads = orjson.loads

    def failing_loads(data):
        if marker.encode() in (data.encode() if isinstance(data, str) else bytes(data)):
            raise orjson.JSONDecodeError("Not enough memory to allocate buffer for parsing", "", 0)
        return loads(data)

    monkeypatch.setattr(orjson, "loads", failing_loads)


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_parser_that_lacks_memory_is_not_blamed_on_the_upstream(
    start, stub, monkeypatch, vendor
):
    stub.document = flags_on(vendor, "a")
    edge = await start(upstream(vendor, stub))

    with monkeypatch.context() as patched:
        orjson_fails_on(patched, "" if vendor == "configcat" else "too-large")
        stub.document = flags_on(vendor, "too-large")
        error = await eventually(edge.error)
        assert ("not enough memory" in error, "upstream" in error) == (True, False)
        assert await edge.metric("edge_shortages_total", resource="memory")
        assert await edge.enabled() == ["a"]
    await becomes(edge.enabled, ["too-large"])


async def test_nor_on_a_file(serve, tmp_path, monkeypatch):
    edge = await serve(document(feature("a")))
    orjson_fails_on(monkeypatch, "too-large")
    replace_text(tmp_path / "flags0.json", json.dumps(document(feature("too-large"))))

    error = await eventually(edge.error)
    assert ("not enough memory" in error, "JSON" in error) == (True, False)


async def test_nor_on_a_caller(serve, monkeypatch):
    edge = await serve(document(feature("a")))
    orjson_fails_on(monkeypatch, "too-large")

    answer = await edge.post("/api/frontend", "web", {"context": {"userId": "too-large"}})
    assert (answer.status, "not enough memory" in answer.text) == (503, True)
    assert await edge.metric("edge_shortages_total", resource="memory") == 1


async def test_nor_on_one_flag(start, stub, monkeypatch):
    stub.document = document(feature("a"))
    edge = await start(upstream("unleash", stub))

    # The upstream's text has a space here, so only the flag as it is compiled has the marker.
    orjson_fails_on(monkeypatch, '"name":"too-large"')
    stub.document = document(feature("too-large"))
    assert "not enough memory" in await eventually(edge.error)
    assert await edge.enabled() == ["a"]


async def test_versions_in_which_every_flag_differs_do_not_pile_up(start, stub):
    edge = await start(upstream("unleash", stub))
    history = edge.edge.state.environments["main"].history

    async def publish(name, description):
        stub.document = document(feature(name), feature("large", PRO, description=description))
        await becomes(edge.enabled, [name])

    for name in "abcd":
        await publish(name, "x" * 3 * MIB)
    assert len(history) == 5

    for name in "efg":
        await publish(name, name * 9 * MIB)
    assert len(history) == 2


async def test_unclosed_brackets_are_bad_json_and_no_shortage(serve):
    edge = await serve(document(feature("a")))
    for count in (10, 100, 300, 1000, 5000):
        answer = await edge.call("POST", "/api/frontend", "web", data=b'{"a":' + b"[" * count)
        assert answer.status == 400, answer.text
    assert await edge.metric("edge_shortages_total", resource="memory") == 0
