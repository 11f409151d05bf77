import pytest

from tests.support.fixtures import environment
from tests.support.tools import becomes
from tests.support.unleash import document, feature, when

SEGMENT = {"id": 1, "constraints": []}


def summary(payload):
    return [
        (event["type"], event.get("featureName") or event.get("feature", {}).get("name"))
        for event in payload["events"]
    ]


@pytest.fixture
async def edge(start, stub):
    stub.document = document(
        feature("a", project="p"),
        feature("b", project="p"),
        feature("x", project="q"),
        segments=[SEGMENT],
    )
    return await start(environment(url=stub.url, backend_keys=["p:development.s"]))


async def test_delta_and_stream_follow_a_polled_upstream_within_the_keys_projects(edge, stub):
    key = "p:development.s"
    first = await edge.get("/api/client/delta", key)
    known = {"If-None-Match": first.headers["ETag"]}
    assert [flag["name"] for flag in first.json["events"][0]["features"]] == ["a", "b"]
    async with (
        edge.stream("/api/client/streaming", key) as events,
        edge.stream("/changes", "web") as all_projects,
    ):
        await all_projects.next()
        assert await events.next() == ("unleash-connected", first.json)
        stub.document = document(
            feature("a", project="p"), feature("b", project="p"), segments=[SEGMENT]
        )
        await becomes(edge.enabled, ["a", "b"])
        assert await all_projects.next()
        assert await edge.sent_nothing_to(events)
        assert (await edge.get("/api/client/delta", key, known)).status == 304
        stub.document = document(
            feature("a", when(segments=[1]), project="p"),
            feature("b", project="q"),
            segments=[SEGMENT],
        )
        expected = [("segment-updated", None), ("feature-updated", "a"), ("feature-removed", "b")]
        name, payload = await events.next()
        assert (name, summary(payload)) == ("unleash-updated", expected)
    assert summary((await edge.get("/api/client/delta", key, known)).json) == expected
    for event_id, resumed in (
        (first.json["events"][0]["eventId"], expected),
        ("unknown", [("hydration", None)]),
    ):
        async with edge.stream(
            "/api/client/streaming", key, {"Last-Event-ID": str(event_id)}
        ) as events:
            assert summary((await events.next())[1]) == resumed


async def test_an_id_from_another_scope_brings_the_whole_state(edge):
    narrow = await edge.get("/api/client/delta?namePrefix=a", "p:development.s")
    known = {"If-None-Match": narrow.headers["ETag"]}
    wide = await edge.get("/api/client/delta", "p:development.s", known)
    assert summary(wide.json) == [("hydration", None)]
