import pytest
from aiohttp import web

from tests.support.fixtures import environment
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature, report
from tests.support.unleash_server import BACKEND
from tests.support.usage import totals

METRICS = "/api/frontend/client/metrics"
NEVER = 10**8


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
    assert [(row["featureName"], row["yes"], row["no"], row["environment"]) for row in sent] == [
        ("a", 4, 2, "development"),
        ("made-up", 0, 2, "development"),
    ]
    assert all(row["timestamp"] for row in sent)
    applications = [
        application for call in stub.calls("/bulk") for application in call.json["applications"]
    ]
    assert [application["appName"] for application in applications] == ["web", "api"]
    for application in applications:
        assert application.keys() >= {"instanceId", "environment", "started", "interval"}


async def test_thousands_of_reporters_a_size_cap_and_an_outage(start, stub, clock):
    """Counts take less room once a round has made them into batches.

    So how many fit depends on how many rounds pass, and here the test starts each round itself.
    """
    accepted, down = [], True

    def capped(seen):
        if seen.method == "POST" and (down or len(seen.body) > 100_000):
            return web.Response(status=503 if down else 413)
        accepted.extend([seen] if seen.path.endswith("/bulk") else [])
        return None

    stub.override = capped
    edge = await start(
        environment(url=stub.url, poll_interval=NEVER, usage_interval=1000),
        limits={"usage_queue_bytes": 1_000_000},
        server={"keepalive_timeout": NEVER},
        upstream={"timeout": NEVER, "connect_timeout": NEVER},
    )

    async def report_from(apps):
        counts = {f"flag-{number}": (1, 0) for number in range(3)}
        for app in apps:
            await edge.post(METRICS, "web", report(counts, f"app-{app}"))

    async def total_after_a_round():
        await clock.advance(1000, step=1000)
        return await edge.metric("edge_usage_total")

    await report_from(range(1000))
    await clock.advance(1000, step=1000)
    await eventually(lambda: stub.calls("/bulk"))
    await report_from(range(1000, 2000))
    did_not_fit = await edge.metric("edge_usage_total", result="dropped")

    down = False
    await becomes(total_after_a_round, 6000)
    dropped = await edge.metric("edge_usage_total", result="dropped")
    assert sum(row["yes"] for row in rows(accepted)) == 6000 - dropped
    assert 0 < dropped < 4000
    assert dropped == did_not_fit, "the queue's bound, and nothing else, drops counts"
    assert len(accepted) > 3


async def test_a_batch_that_was_refused_is_never_sent_again(start, stub):
    stub.override = lambda seen: web.Response(status=400) if seen.method == "POST" else None
    edge = await start(environment(url=stub.url, usage_interval=0.02))
    await edge.post(METRICS, "web", report({"a": (5, 0)}))
    await becomes(lambda: edge.metric("edge_usage_total", result="dropped"), 5)
    await edge.edge.stop()
    assert len(stub.calls("/bulk")) == 1


async def test_failed_deliveries_do_not_stretch_the_interval(start, stub, clock):
    stub.override = lambda seen: web.Response(status=500) if seen.method == "POST" else None
    edge = await start(environment(url=stub.url, poll_interval=10**6, usage_interval=1000))
    await edge.post(METRICS, "web", report({"a": (1, 0)}))

    for posts in range(1, 11):
        await clock.advance(1000, step=1000)
        await becomes(lambda: len(stub.calls("/bulk")), posts)
        # Lets the reply arrive before time jumps again.
        await eventually(lambda: not edge.edge.sync._syncs["main"].usage_sender._posts)


async def test_the_units_add_up_to_what_was_reported(start, stub):
    edge = await start(environment(url=stub.url, usage_interval=999))
    many_variants = report({"a": (80, 0)})
    many_variants["bucket"]["toggles"]["a"]["variants"] = {f"v{n}": 1 for n in range(80)}
    await edge.post(METRICS, "web", many_variants)
    await edge.post(METRICS, "web", report({"a": (7, 0)}, app=""))
    for app in ("api", "api", "api", ""):
        await edge.post("/api/client/register", "server", {"appName": app})

    await edge.edge.stop()
    assert totals(edge) == {"sent": 83, "dropped": 8}


async def test_counts_of_another_environment_are_counted_as_dropped(start, stub):
    key = "*:development.downstream"
    edge = await start(environment(url=stub.url, backend_keys=[key]))
    row = {"featureName": "a", "appName": "web", "yes": 2, "no": 1}
    metrics = [row, row | {"environment": "production", "yes": 4}]
    await edge.post("/api/client/metrics/bulk", key, {"applications": [], "metrics": metrics})

    await edge.edge.stop()
    assert totals(edge) == {"sent": 3, "dropped": 5}


async def test_registrations_cannot_crowd_out_counts(start, stub):
    edge = await start(
        environment(url=stub.url, usage_interval=999), limits={"usage_queue_bytes": 20_000}
    )
    applications = [{"appName": f"app-{n}"} for n in range(200)]
    bulk = {"applications": applications, "metrics": []}
    await edge.post("/api/client/metrics/bulk", "server", bulk)
    await edge.post(METRICS, "web", report({f"flag-{n}": (1, 0) for n in range(30)}))

    await edge.edge.stop()
    assert len(rows(stub.calls("/bulk"))) == 30
    assert sum(totals(edge).values()) == 230


async def test_an_odd_registration_does_not_cost_the_others(start, unleash_server):
    edge = await start(environment(url=unleash_server.url, token=BACKEND, usage_interval=999))
    for number, odd in enumerate([{}, {"sdkType": "mobile"}, {"sdkVersion": ""}]):
        await edge.post("/api/client/register", "server", {"appName": f"app-{number}", **odd})

    await edge.edge.stop()
    assert totals(edge) == {"sent": 3, "dropped": 0}


@pytest.mark.parametrize(
    ("toggles", "status"),
    [
        ({"a": {"yes": "2", "variants": {"v": 2}}, "b": {"no": 1, "variants": None}}, 202),
        (None, 202),
        ({"a\0": {"yes": 1}}, 400),
        ({"a" * 256: {"yes": 1}}, 400),
        ({"a": {"yes": -1}}, 400),
        ({"a": {"variants": {"v\0": 1}}}, 400),
        ({"a": {"variants": {"v": 2**31}}}, 400),
    ],
)
async def test_small_and_large_reports_are_read_alike(start, stub, toggles, status):
    edge = await start(environment(url=stub.url))
    answers = []
    for app, padding in (("small", ""), ("large", "x" * 100_000)):
        body = {"appName": app, "bucket": {"toggles": toggles}, "padding": padding}
        answer = await edge.post(METRICS, "web", body)
        answers.append((answer.status, answer.body))
    assert answers == [(status, answers[0][1])] * 2

    await edge.edge.stop()
    sent = {"small": [], "large": []}
    for row in rows(stub.calls("/bulk")):
        sent[row["appName"]].append((row["featureName"], row["yes"], row["no"], row["variants"]))
    assert sent["small"] == sent["large"]
    if status == 202 and toggles:
        assert sent["small"] == [("a", 2, 0, {"v": 2}), ("b", 0, 1, {})]
