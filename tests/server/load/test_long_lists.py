"""A list of very many ids costs what the job needs, in everything that touches one."""

import resource
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from edge import memory
from edge.engine.matchers import LONG_LIST, EndsWith, StartsWith
from edge.engine.snapshot import Snapshot
from edge.engine.words import explain
from edge.timeline import describe, timeline
from edge.vendors import VENDORS as READERS
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.long_lists import SEGMENT, CappedProcess, id_of, serve_polls, with_ids
from tests.support.process import peak_megabytes, reset_peak
from tests.support.sdk_store import stored_versions
from tests.support.tools import becomes, eventually
from tests.support.vendors import VENDORS, upstream

LONG = 100_000

needs_linux = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it needs Linux")


@needs_linux
@pytest.mark.parametrize("vendor", VENDORS)
async def test_adding_an_id_takes_little_memory(launch_process, stub, tmp_path, vendor):
    serve_polls(stub, with_ids(vendor, LONG))
    edge = await launch_process(
        upstream(vendor, stub, sync="poll"),
        server={"admin_key": "admin"},
        backup={"directory": str(tmp_path)},
    )

    def backup_has(number):
        return any(id_of(number) in path.read_text() for path in tmp_path.glob("*.json"))

    await eventually(lambda: backup_has(LONG - 1))
    before = reset_peak(edge.process.pid)

    serve_polls(stub, with_ids(vendor, LONG + 1))
    await becomes(lambda: edge.enabled(f"userId={id_of(LONG)}"), ["listed"])
    await eventually(lambda: backup_has(LONG))

    (change,) = (await edge.get("/admin/timeline", "admin")).json["changes"]
    assert f'added "{id_of(LONG)}"' in change["items"][0]["lines"][0]
    assert peak_megabytes(edge.process.pid) - before < 50


@needs_linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("vendor", "count", "first_outcome"),
    [
        ("unleash", 30_000, "applied"),
        ("unleash", 1_000_000, "applied"),
        ("launchdarkly", 500_000, "applied"),
        ("configcat", 3_000_000, "refused"),
    ],
)
async def test_under_the_charts_memory_a_list_is_applied_or_refused(
    stub, session, tmp_path, vendor, count, first_outcome
):
    outcomes = await CappedProcess(vendor, stub, session, tmp_path).grow_and_restart(count)
    assert (outcomes[0], outcomes[-1]) == (first_outcome, "applied")
    if count <= 500_000:
        assert outcomes == ["applied"] * 4


@contextmanager
def traced():
    """Gives a function for the most megabytes that Python has had in use, beyond those before."""
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def leave_free(monkeypatch, megabytes):
    limit = memory.Limit("the test", size=2**29, used=2**29 - megabytes * 2**20)
    monkeypatch.setattr(memory, "known_limits", lambda _root=None: [limit])


@pytest.fixture
def start_with_list(start, stub):
    async def start_with_list(vendor, count, **options):
        serve_polls(stub, with_ids(vendor, count, **options))
        return await start(upstream(vendor, stub, sync="poll"), server={"admin_key": "admin"})

    return start_with_list


async def latest_change(edge):
    async def changes():
        return (await edge.get("/admin/timeline", "admin")).json["changes"]

    return (await eventually(changes))[0]


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_change_over_the_budget_is_named_and_the_others_are_described(
    start_with_list, stub, monkeypatch, vendor
):
    monkeypatch.setattr(describe, "MAX_PARSED_BYTES", 10_000)
    edge = await start_with_list(vendor, 1000)
    serve_polls(stub, with_ids(vendor, 1001, users=["listed", "new"]))

    segment, flag = (await latest_change(edge))["items"]
    assert (segment["name"], segment["lines"][0]) == (SEGMENT, "it is too large to say more")
    assert (flag["name"], SEGMENT in flag["lines"][0]) == ("new", True)


@pytest.mark.parametrize("step", ["describe", "replaced_items"])
@pytest.mark.parametrize("error", [MemoryError, RuntimeError])
async def test_a_failure_to_describe_stops_no_change_and_no_start(
    start, stub, monkeypatch, tmp_path, step, error
):
    def fail(*_):
        raise error

    monkeypatch.setattr(timeline, step, fail)
    settings = upstream("unleash", stub, sync="poll")
    serve_polls(stub, with_ids("unleash", 1))
    first = await start(settings, backup={"directory": str(tmp_path)})
    serve_polls(stub, with_ids("unleash", 2))
    await eventually(lambda: any(id_of(1) in path.read_text() for path in tmp_path.glob("*.json")))
    assert await first.error() is None
    await first.edge.stop()

    serve_polls(stub, with_ids("unleash", 3))
    second = await start(settings, backup={"directory": str(tmp_path)})
    await eventually(lambda: any(id_of(2) in path.read_text() for path in tmp_path.glob("*.json")))
    assert await second.enabled(f"userId={id_of(2)}") == ["listed"]


async def test_a_download_that_copies_a_segment_into_each_flag_takes_only_its_size(
    start_with_list, monkeypatch
):
    edge = await start_with_list("unleash", 10_000, users=[f"f{number}" for number in range(50)])
    with monkeypatch.context() as patched:
        leave_free(patched, 24)
        answer = await edge.get("/api/client/features", "server")
        assert (answer.status, "not enough memory" in answer.text) == (503, True)

    with traced() as peak:
        answer = await edge.call("HEAD", "/api/client/features", "server", {"Accept-Encoding": ""})
        assert peak() < 3 * int(answer.headers["Content-Length"]) / 1e6

    last_flag = (await edge.get("/api/client/features", "server")).json["features"][-1]
    assert len(last_flag["strategies"][0]["constraints"][0]["values"]) == 10_000


@pytest.mark.parametrize(
    ("vendor", "path"),
    [
        ("unleash", "/api/client/delta"),
        ("launchdarkly", "/sdk/latest-all"),
        ("launchdarkly", "/sdk/poll"),
        ("configcat", "/configuration-files/server/config_v6.json"),
    ],
)
async def test_rules_that_do_not_fit_get_503(start_with_list, monkeypatch, vendor, path):
    edge = await start_with_list(vendor, LONG)
    with monkeypatch.context() as patched:
        leave_free(patched, 18)
        assert await edge.code(path, "server") == 503
    assert await edge.code(path, "server") == 200


@pytest.mark.parametrize(
    ("vendor", "path"), [("unleash", "/api/client/streaming"), ("launchdarkly", "/all")]
)
async def test_a_stream_of_rules_that_do_not_fit_is_closed(
    start_with_list, monkeypatch, caplog, vendor, path
):
    def no_room(*_, **__):
        raise MemoryError

    edge = await start_with_list(vendor, 10)
    monkeypatch.setattr(memory, "require_room", no_room)
    async with edge.stream(path, "server") as events:
        assert await events.next() is None
    assert "streams are closed, as there is not enough memory" in caplog.text
    assert "ERROR" not in caplog.text


@pytest.mark.parametrize("operator", ["IN", "STR_STARTS_WITH", "STR_ENDS_WITH"])
def test_a_list_is_kept_once_however_many_blocks_use_it(operator):
    def megabytes_to_compile(flag_count, id_count):
        flags = with_ids("unleash", id_count, users=[f"f{number}" for number in range(flag_count)])
        flags["segments"][0]["constraints"][0]["operator"] = operator
        document = READERS["unleash"].read(flags)
        with traced() as peak:
            Snapshot(document, READERS["unleash"].lower)
            return peak()

    for_the_list = megabytes_to_compile(1, 20_000)
    assert megabytes_to_compile(2600, 20_000) < megabytes_to_compile(2600, 1) + for_the_list


@pytest.mark.parametrize(
    ("matcher", "is_affix"), [(StartsWith, str.startswith), (EndsWith, str.endswith)]
)
@pytest.mark.parametrize("more", [(), ("",)])
def test_a_long_list_of_affixes_matches_as_a_short_one_does(matcher, is_affix, more):
    items = (*(str(number * 7) for number in range(20, LONG_LIST + 50)), *more)
    long_matcher = matcher(items)
    for value in ["", "x", *map(str, range(3000))]:
        assert long_matcher.matches(value) == is_affix(value, items), value


async def test_explaining_all_flags_reads_a_shared_list_once(start_with_list, monkeypatch):
    edge = await start_with_list("unleash", 10, users=[f"f{number}" for number in range(30)])
    searches = []
    find = explain._find_similar_operand
    monkeypatch.setattr(
        explain, "_find_similar_operand", lambda *it: searches.append(1) or find(*it)
    )

    question = {"key": "web", "url": f"/api/frontend?userId={id_of(1).upper()}"}
    decisions = (await edge.post("/admin/explain", "admin", question)).json["decisions"]
    assert [id_of(1) in decision["hints"][0] for decision in decisions] == [True] * 30
    assert len(searches) == 1


async def test_a_large_value_that_many_rules_give_is_kept_once(start, stub):
    def with_rules(version):
        rules = [ld.clause("key", "in", f"u{number}", f"v{version}") for number in range(100)]
        return ld.state(ld.flag("f", *rules, value=["x" * 200_000], version=version))

    serve_polls(stub, with_rules(1))
    edge = await start(upstream("launchdarkly", stub, sync="poll"), server={"admin_key": "admin"})
    assert await edge.enabled("userId=u1") == ["f"]

    with traced() as peak:
        serve_polls(stub, with_rules(2))
        await latest_change(edge)
        # A copy for each rule would take 20.
        assert peak() < 10


async def test_the_console_gets_the_first_of_many_rules_and_variants(serve):
    variants = [un.variant(f"v{number}", 1) for number in range(1000)]
    flags = un.document(un.feature("f", un.when(variants=variants), *[un.PRO] * 500))
    edge = await serve(flags, server={"admin_key": "admin"})

    (flag,) = (await edge.get("/admin/flags", "admin")).json["flags"]
    assert "and 980 more" in flag["rules"][0]
    assert (len(flag["rules"]), flag["rules"][-2]) == (102, "and 401 more rules")


async def test_a_long_list_reaches_redis_or_its_status_says_why(
    start_on_redis, stub, redis, monkeypatch
):
    edge = await start_on_redis(stub, with_ids("launchdarkly", LONG))
    await becomes(lambda: stored_versions(redis, "segments"), {SEGMENT: LONG})

    async def error():
        return (await edge.status())["sdk_store"]["error"]

    with monkeypatch.context() as patched:
        leave_free(patched, 18)
        redis.run("FLUSHALL")
        assert "not enough memory" in await eventually(error)
    await becomes(lambda: stored_versions(redis, "segments"), {SEGMENT: LONG})


@needs_linux
async def test_a_list_that_the_main_process_refuses_reaches_no_worker(launch_process, stub):
    serve_polls(stub, with_ids("unleash", 1))
    edge = await launch_process(upstream("unleash", stub, sync="poll"), server={"workers": 2})
    # There is room to download and read the patterns, but not to compile them.
    used = psutil.Process(edge.process.pid).memory_info().vms
    resource.prlimit(edge.process.pid, resource.RLIMIT_AS, (used + 2**27, resource.RLIM_INFINITY))

    flags = with_ids("unleash", LONG)
    patterns = [un.constraint("a", "REGEX", rf"^\w\w\w{number}") for number in range(1500)]
    flags["features"].append(un.feature("patterns", un.when(*patterns)))
    serve_polls(stub, flags)

    async def has_failed_twice():
        return await edge.metric("edge_syncs_total", result="failed") >= 2

    await eventually(has_failed_twice)
    for _ in range(20):
        assert await edge.enabled(f"userId={id_of(5)}") == []
    assert await edge.metric("edge_worker_restarts_total") == 0
