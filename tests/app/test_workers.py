import asyncio
import signal
from contextlib import AsyncExitStack

import aiohttp
import psutil
import pytest

from tests.support.fixtures import TOKEN, Caller
from tests.support.process import has_ended, serving
from tests.support.stub import delta, hydration
from tests.support.tokens import checks_of, validating
from tests.support.tools import PATIENCE, becomes, eventually, free_port, replace_text
from tests.support.unleash import constraint, document, feature, report, when

pytestmark = pytest.mark.slow

WEB = "*:development.web"
TIMES = 30


@pytest.fixture
async def three_workers(tmp_path, stub):
    """Each request has a connection of its own, so they spread over the workers."""
    port, stub.greeting = free_port(), lambda _: hydration(document(feature("a")))
    stub.tokens = validating(stub, {WEB: ("frontend", ["*"])})
    (tmp_path / "keys").write_text("web")
    (tmp_path / "edge.toml").write_text(f"""
        [server]
        host = "127.0.0.1"
        port = {port}
        workers = 3
        drain_delay = 3600  # a drain ends only with a second signal
        drain_timeout = {PATIENCE}
        [[environments]]
        name = "main"
        vendor = "unleash"
        url = "{stub.url}"
        token = "{TOKEN}"
        frontend_keys_file = "keys"
    """)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        with serving(tmp_path / "log", "serve", "--config", tmp_path / "edge.toml") as process:
            edge = await Caller(session, f"http://127.0.0.1:{port}").ready()
            await becomes(lambda: edge.metric("edge_workers"), 3)
            await becomes(lambda: (tmp_path / "log").read_text().count("listening on"), 3)
            yield edge, process
            process.send_signal(signal.SIGINT)
            await asyncio.to_thread(process.wait)
    assert " ERROR " not in (tmp_path / "log").read_text()


async def everywhere(ask):
    return {str(answer) for answer in await asyncio.gather(*(ask() for _ in range(TIMES)))}


async def test_every_worker_tells_the_streams_whose_results_change(three_workers, stub):
    edge, _ = three_workers
    async with AsyncExitStack() as stack:
        streams = {}
        for number in range(TIMES):
            path = f"/changes?userId=u{number}"
            streams[f"u{number}"] = await stack.enter_async_context(edge.stream(path, "web"))
        await asyncio.gather(*(events.next() for events in streams.values()))

        for number, user in enumerate(streams, start=2):
            flag = feature(user, when(constraint("userId", "IN", [user])))
            stub.push(delta(number, {"type": "feature-updated", "feature": flag}))

            # If a worker is late, all streams are told, and so an earlier event may be waiting.
            assert await streams[user].next()
            while user not in await edge.enabled(f"userId={user}"):
                assert await streams[user].next()


async def test_a_refetch_never_lands_on_old_flags(three_workers, stub):
    edge, _ = three_workers
    async with AsyncExitStack() as stack:
        streams = [
            await stack.enter_async_context(edge.stream("/changes", "web")) for _ in range(TIMES)
        ]
        await asyncio.gather(*(stream.next() for stream in streams))
        await becomes(lambda: edge.metric("edge_streams"), TIMES)
        for number in range(2, 7):
            flags = [feature(f"f{number}-{n}", enabled=n == 0) for n in range(500)]
            stub.push(delta(number, {"type": "hydration", "features": flags}))
            first, rest = await asyncio.wait(
                [asyncio.create_task(stream.next()) for stream in streams],
                return_when="FIRST_COMPLETED",
            )
            assert await everywhere(edge.enabled) == {str([f"f{number}-0"])}
            assert all(await asyncio.gather(*first, *rest))
    assert len(stub.calls("/streaming")) == 1


async def test_tokens_and_reloads_reach_every_worker(three_workers, stub, tmp_path):
    edge, _ = three_workers
    assert await everywhere(lambda: edge.enabled(key="*:development.bad")) == {"401"}
    assert checks_of(stub, "*:development.bad") == 1

    # Only now, as a refusal is remembered for no longer than this.
    config = tmp_path / "edge.toml"
    replace_text(config, config.read_text() + "token_recheck_interval = 1")
    await eventually(lambda: "was reloaded" in (tmp_path / "log").read_text())
    assert await everywhere(lambda: edge.enabled(key=WEB)) == {"['a']"}
    del stub.tokens[WEB]
    await becomes(lambda: everywhere(lambda: edge.enabled(key=WEB)), {"401"})
    replace_text(tmp_path / "keys", "new")
    await becomes(lambda: everywhere(lambda: edge.enabled(key="new")), {"['a']"})


async def test_counts_cover_all_a_dead_worker_is_replaced_and_all_drain(three_workers, stub):
    edge, process = three_workers
    await everywhere(
        lambda: edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
    )
    # A worker that is late counts with what it last told, so the sum may take a moment.
    await becomes(
        lambda: everywhere(lambda: edge.metric("edge_requests_total", status="202")),
        {str(float(TIMES))},
    )
    victim, survivor = psutil.Process(process.pid).children()
    victim.kill()
    await becomes(lambda: victim.is_running(), False)
    await becomes(lambda: edge.metric("edge_workers"), 3)
    assert await edge.metric("edge_requests_total", status="202") == TIMES
    assert await everywhere(edge.enabled) == {"['a']"}
    process.terminate()
    await becomes(lambda: everywhere(lambda: edge.code("/ready")), {"503"})
    process.terminate()
    await becomes(process.poll, 0)
    assert has_ended(survivor)
    assert sum(row["yes"] for call in stub.calls("/bulk") for row in call.json["metrics"]) == TIMES


BREAKS_A_JOB_IN_WORKERS = """
import sys

from edge.server.load.overload import OverloadWatch


async def fail(_):
    raise RuntimeError


def enrich(_):
    return None


if "--as-worker" in sys.argv:
    OverloadWatch.run = fail
"""


async def test_a_job_that_fails_only_in_a_worker_is_shown(tmp_path, session):
    (tmp_path / "faulty.py").write_text(BREAKS_A_JOB_IN_WORKERS)
    (tmp_path / "flags.json").write_text('{"flags": {"a": true}}')
    port = free_port()
    (tmp_path / "edge.toml").write_text(f"""
        [server]
        host = "127.0.0.1"
        port = {port}
        workers = 2
        drain_delay = 0
        [[environments]]
        name = "main"
        vendor = "configcat"
        file = "flags.json"
        enrichers = ["faulty.py:enrich"]
    """)

    with serving(tmp_path / "log", "serve", "--config", tmp_path / "edge.toml"):
        edge = await Caller(session, f"http://127.0.0.1:{port}").ready()
        await becomes(lambda: edge.metric("edge_job_failing", task="overload watch"), 1)
        assert (await edge.status())["failing_jobs"] == ["overload watch"]
