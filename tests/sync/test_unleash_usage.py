import asyncio
from collections import Counter

from aiohttp import web

from tests.support.fixtures import environment
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature, report

METRICS = "/api/frontend/client/metrics"


def rows(calls):
    return [row for call in calls for row in call.json["metrics"]]


async def test_reports_are_summed_and_flushed_at_shutdown(start, stub):
    stub.document = document(feature("a"))
    edge = await start(environment(url=stub.url))
    for key, path in (("web", METRICS), ("server", "/api/client/metrics")):
        assert (await edge.post(path, key, report({"a": (2, 1), "made-up": (0, 1)}))).status == 202
    assert (await edge.post("/api/client/register", "server", {"appName": "api"})).status == 202
    assert await edge.metric("edge_flag_usage_total", flag="a", enabled="true") == 4
    assert await edge.metric("edge_flag_usage_total", flag="made-up") is None
    await edge.edge.stop()
    sent = rows(stub.calls("/api/client/metrics/bulk"))
    assert [(it["featureName"], it["yes"], it["no"], it["environment"]) for it in sent] == [
        ("a", 4, 2, "development"),
        ("made-up", 0, 2, "development"),
    ]
    assert all(row["timestamp"] for row in sent)
    (application,) = [it for call in stub.calls("/bulk") for it in call.json["applications"]]
    assert application.keys() >= {"appName", "instanceId", "environment", "started", "interval"}


async def test_thousands_of_reporters_a_size_cap_and_an_outage(start, stub):
    accepted, down = [], True

    def capped(seen):
        if seen.method == "POST" and (down or len(seen.body) > 100_000):
            return web.Response(status=503 if down else 413)
        accepted.extend([seen] if seen.method == "POST" else [])
        return None

    stub.override = capped
    edge = await start(
        environment(url=stub.url, usage_interval=0.05), limits={"usage_queue_bytes": 1_000_000}
    )
    for app in range(2000):
        await edge.post(
            METRICS, "web", report({f"flag-{n}": (1, 0) for n in range(3)}, f"app-{app}")
        )
    down = False
    await becomes(lambda: edge.metric("edge_usage_total"), 6000)
    dropped = await edge.metric("edge_usage_total", result="dropped")
    assert sum(row["yes"] for row in rows(accepted)) == 6000 - dropped
    assert 0 < dropped < 4000, "the queue's bound, and nothing else, drops counts"
    assert len(accepted) > 3


async def test_a_batch_that_was_refused_is_never_sent_again(start, stub):
    stub.override = lambda seen: web.Response(status=400) if seen.method == "POST" else None
    edge = await start(environment(url=stub.url, usage_interval=0.02))
    await edge.post(METRICS, "web", report({"a": (5, 0)}))
    await becomes(lambda: edge.metric("edge_usage_total", result="dropped"), 5)
    await edge.edge.stop()
    assert len(stub.calls("/bulk")) == 1


async def test_failed_flushes_do_not_stretch_the_interval(start, stub, monkeypatch):
    stub.override = lambda seen: (
        web.Response(status=500) if len(stub.calls("/bulk")) in (3, 4, 20) else None
    )
    edge = await start(environment(url=stub.url, poll_interval=999, usage_interval=1000))
    sender, waits, sleep = edge.edge.sync._syncs["main"].usage_sender, Counter(), asyncio.sleep

    async def instant(seconds):
        if seconds < 1000:
            await sleep(seconds)
            return
        waits[seconds] += 1
        if waits.total() <= 50:
            await edge.post(METRICS, "web", report({"a": (1, 0)}))
        else:
            await sleep(seconds)

    monkeypatch.setattr(asyncio, "sleep", instant)
    beat = asyncio.create_task(sender.run())
    await eventually(lambda: waits.total() > 50)
    beat.cancel()
    assert waits == {1000: 51}
    assert await edge.metric("edge_usage_total", result="sent") == 50
