"""Unleash's impact metrics: a bad one is refused alone, and the rest are summed."""

import asyncio
import time
from types import SimpleNamespace

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.fixtures import environment
from tests.support.tools import PATIENCE, becomes
from tests.support.unleash import report
from tests.support.unleash_server import BACKEND
from tests.support.usage import totals


def metric(name, value=1, kind="counter", **labels):
    samples = [{"value": value, "labels": labels}]
    return {"name": name, "help": "help", "type": kind, "samples": samples}


def histogram(name, bounds=(0.5, "+Inf"), count=1, **labels):
    buckets = [{"le": bound, "count": count} for bound in bounds]
    sample = {"count": count, "sum": 0.25, "buckets": buckets, "labels": labels}
    return metric(name, kind="histogram") | {"samples": [sample]}


BAD = [
    metric("no_help") | {"help": ""},
    metric("null", None),
    metric("negative", -1),
    metric("unsafe", 2**53),
    metric("not_a_number", "nan", kind="gauge"),
    metric("summary", kind="summary"),
    metric("constructor"),
    metric("1st"),
    metric(""),
    metric("n" * 256),
    metric("long_help") | {"help": "x" * 100_000},
    metric("long_label", path="x" * 100_000),
    *(metric("label", code=code) for code in (200, "200", " 1e3 ", "0x1f", "", " ", None, [])),
    histogram("bound", bounds=["many"]),
    histogram("bound_twice", bounds=[1, 1]),
    histogram("negative_count", count=-1),
    histogram("uneven") | {"samples": histogram("")["samples"] + histogram("", [7])["samples"]},
    "text",
]


async def post(edge, *metrics):
    body = {"appName": "app", "impactMetrics": metrics}
    assert (await edge.post("/api/client/metrics", "server", body)).status == 202


def forwarded(stub):
    return [entry for call in stub.calls("/bulk") for entry in call.json.get("impactMetrics", [])]


def stored(server, prefix):
    """What Unleash would show to Prometheus, by name and the app's own labels."""
    page = httpx.get(f"{server.url}/internal-backstage/impact/metrics", timeout=PATIENCE).text
    values = {}
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            labels = sample.labels.items()
            own = [value for key, value in sorted(labels) if key not in ("origin", "metric_type")]
            if sample.name.startswith(prefix):
                name = sample.name.removeprefix(prefix).removesuffix("_total")
                values[" ".join([name, *own])] = sample.value
    return values


@pytest.fixture
async def edge(start, stub):
    return await start(environment(url=stub.url, usage_interval=999))


@pytest.fixture
def on_unleash(start, unleash_server):
    settings = environment(url=unleash_server.url, token=BACKEND, usage_interval=999)
    return lambda: start(settings)


async def test_unleash_keeps_the_metrics_around_a_bad_one(on_unleash, unleash_server):
    edge = await on_unleash()
    # So many names that some share a batch.
    for number, bad in enumerate(BAD * 3):
        await post(edge, bad, metric(f"beside_{number}"))
    await edge.edge.stop()

    assert len(stored(unleash_server, "beside_")) == 3 * len(BAD)
    assert totals(edge) == {"sent": 3 * len(BAD), "dropped": 3 * len(BAD)}


async def test_unleash_shows_the_same_for_sums_as_for_each_report(on_unleash, unleash_server):
    def reports(prefix):
        return [
            metric(f"{prefix}hits", 2, region="eu", paid=True),
            metric(f"{prefix}hits", "3", paid="true", region="eu"),
            metric(f"{prefix}hits", 4, region="v2", **{"1st": "left out"}),
            metric(f"{prefix}a.b\N{ROCKET}", **{"x-y": "z"}),
            metric(f"{prefix}a_b__", x_y="z"),
            metric(f"{prefix}level", 9, kind="gauge"),
            metric(f"{prefix}level", -2.5, kind="gauge"),
            histogram(f"{prefix}time") | {"samples": []},
            histogram(f"{prefix}time", count=2),
            histogram(f"{prefix}time", bounds=("+Inf", 0.5)),
        ]

    edge = await on_unleash()
    await post(edge, *reports("summed_"))
    await edge.edge.stop()
    await asyncio.to_thread(
        httpx.post,
        f"{unleash_server.url}/api/client/metrics/bulk",
        json={"applications": [], "metrics": [], "impactMetrics": reports("direct_")},
        headers={"Authorization": BACKEND},
        timeout=PATIENCE,
    )

    assert stored(unleash_server, "summed_") == stored(unleash_server, "direct_")
    assert stored(unleash_server, "summed_")["hits true eu"] == 5
    assert totals(edge) == {"sent": 10, "dropped": 0}


async def test_a_type_from_another_replica_costs_no_other_name(on_unleash, unleash_server):
    first, second = await on_unleash(), await on_unleash()
    await post(first, metric("shared_name"))
    await first.edge.stop()
    await post(second, metric("shared_name", 7, kind="gauge"), metric("shared_other", 2))
    await second.edge.stop()

    assert stored(unleash_server, "shared_") == {"name": 1, "other": 2}


async def test_a_bad_metric_costs_nothing_else_in_its_report(edge, stub, caplog):
    for impact_metrics in ([*BAD, metric("good")], {"not": "an array"}, None):
        body = report({"a": (100, 0)}) | {"impactMetrics": impact_metrics}
        assert (await edge.post("/api/client/metrics", "server", body)).status == 202
    bulk = {"applications": [], "metrics": [], "impactMetrics": [BAD[0], metric("bulk")]}
    await edge.post("/api/client/metrics/bulk", "server", bulk)
    await edge.edge.stop()

    assert sorted(entry["name"] for entry in forwarded(stub)) == ["bulk", "good"]
    assert totals(edge) == {"sent": 302, "dropped": len(BAD) + 2}
    assert caplog.text.count("Unleash cannot take") == 1


async def test_a_metric_that_would_spoil_a_sum_is_refused(edge, stub):
    await post(edge, metric("a.b"), histogram("time"), metric("large", 2**52))
    await post(edge, metric("a_b", kind="gauge"), histogram("time", [7]), metric("large", 2**52))
    await edge.edge.stop()

    expected = [metric("a_b"), metric("large", 2**52), histogram("time")]
    assert sorted(forwarded(stub), key=lambda entry: entry["name"]) == expected
    assert totals(edge) == {"sent": 3, "dropped": 3}


async def test_a_name_keeps_its_type_until_it_is_unused_for_an_hour(start, stub, monkeypatch):
    edge = await start(environment(url=stub.url, usage_interval=0.02))
    await post(edge, metric("a"))
    await becomes(lambda: totals(edge)["sent"], 1)
    await post(edge, metric("a", kind="gauge"))
    assert totals(edge)["dropped"] == 1

    an_hour_ahead = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600)
    monkeypatch.setattr("edge.vendors.unleash.impact_totals.time", an_hour_ahead)
    await post(edge, metric("a", kind="gauge"))
    await becomes(lambda: totals(edge), {"sent": 2, "dropped": 1})


@pytest.mark.slow
async def test_many_histograms_under_few_names_are_summed(edge, stub):
    bounds = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, "+Inf"]
    metrics = [histogram(f"time_{number % 20}", bounds, app="shop") for number in range(2100)]
    for _ in range(20):
        await post(edge, *metrics)
    await edge.post("/api/client/metrics", "server", report({"a": (5, 0)}))
    await edge.edge.stop()

    assert totals(edge) == {"sent": 42_005, "dropped": 0}
    assert [entry["samples"][0]["count"] for entry in forwarded(stub)] == [2100] * 20


async def test_impact_metrics_cannot_crowd_out_counts(start, stub):
    edge = await start(
        environment(url=stub.url, usage_interval=999), limits={"usage_queue_bytes": 20_000}
    )
    await post(edge, *(metric("hits", user=f"u{number}") for number in range(500)))
    await edge.post("/api/client/metrics", "server", report({f"f{n}": (1, 0) for n in range(30)}))
    await edge.edge.stop()

    assert sum(len(call.json["metrics"]) for call in stub.calls("/bulk")) == 30
    assert sum(totals(edge).values()) == 530
    assert totals(edge)["dropped"] > 400


async def test_many_series_and_names_go_in_few_batches_that_unleash_takes(edge, stub):
    await post(edge, metric("hits") | {"samples": []})
    await post(edge, *(metric("hits", user=f"user-{number}") for number in range(6000)))
    await post(edge, *(metric(f"name_{number}") for number in range(300)))
    await edge.edge.stop()

    assert max(len(call.body) for call in stub.calls("/bulk")) < 100_000
    assert len(stub.calls("/bulk")) < 40
    assert totals(edge) == {"sent": 6301, "dropped": 0}
