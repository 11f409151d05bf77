import json
import logging

import pytest

from edge.tasks import Backoff
from tests.support.fixtures import TOKEN, environment
from tests.support.stub import delta, frame, hydration
from tests.support.tools import becomes, eventually
from tests.support.unleash import constraint, document, feature, when


def updated(item):
    return {"type": "feature-updated", "feature": item}


@pytest.fixture
def streaming(stub):
    stub.document = document(feature("a"))
    stub.greeting = lambda seen: (
        b": resumed\n\n" if "Last-Event-ID" in seen.headers else hydration(stub.document)
    )
    return stub


@pytest.mark.parametrize("suffix", ["", "/", "/api", "/api/"])
async def test_polls_conditionally_where_there_is_no_stream(start, stub, suffix):
    stub.document = document(feature("a"))
    edge = await start(environment(url=stub.url + suffix))
    await eventually(lambda: len(stub.calls("/features")) > 2)
    poll = stub.calls("/features")[-1]
    assert (poll.path, poll.headers["Authorization"]) == ("/api/client/features", TOKEN)
    assert "If-None-Match" in poll.headers
    assert len(stub.calls("/streaming")) == 1
    assert (await edge.status()).items() >= {
        "source": "upstream",
        "mode": "polling",
        "flags": 1,
        "last_error": None,
    }.items()


async def test_a_streamed_change_shows_with_no_poll(start, streaming):
    edge = await start(environment(url=streaming.url))
    streaming.push(delta(2, updated(feature("b")), {"type": "from-the-future"}))
    await becomes(edge.enabled, ["a", "b"])
    assert streaming.calls("/features") == []
    assert (await edge.status())["mode"] == "streaming"


async def test_a_stream_resumes_by_event_id(start, streaming):
    edge = await start(environment(url=streaming.url))
    streaming.push(delta(7, updated(feature("b"))))
    streaming.hang_up()
    await eventually(lambda: len(streaming.seen) == 2 and streaming.streams)
    assert streaming.seen[1].headers["Last-Event-ID"] == "7"
    streaming.push(delta(8, updated(feature("c"))))
    await becomes(edge.enabled, ["a", "b", "c"])


async def test_an_unreadable_event_changes_nothing_and_brings_the_whole_state(start, streaming):
    edge = await start(environment(url=streaming.url))
    streaming.push(
        delta(2, {"type": "feature-removed", "featureName": "a"}, {"type": "feature-updated"})
    )
    await eventually(lambda: len(streaming.seen) == 2)
    assert "Last-Event-ID" not in streaming.seen[1].headers
    assert await edge.enabled() == ["a"]
    assert await edge.metric("edge_syncs_total", result="unreadable") == 1


async def test_deleted_flags_and_segments_are_gone(start, streaming):
    segment = {"id": 1, "constraints": []}
    streaming.document = document(
        feature("a"), feature("b", when(segments=[1])), feature("c"), segments=[segment]
    )
    edge = await start(environment(url=streaming.url))
    streaming.push(
        delta(
            2,
            {"type": "feature-removed", "featureName": "a"},
            {"type": "segment-removed", "segmentId": 1},
        )
    )
    await becomes(edge.enabled, ["c"])
    rules = (
        await edge.get("/api/client/features", "server", {"Unleash-Client-Spec": "6.1.0"})
    ).json
    assert ([flag["name"] for flag in rules["features"]], rules["segments"]) == (["b", "c"], [])


async def test_the_upstream_can_ask_to_be_polled(start, streaming):
    edge = await start(environment(url=streaming.url))
    streaming.document = document(feature("polled"))
    streaming.push(frame("fetch-mode", "polling"))
    await becomes(edge.enabled, ["polled"])
    assert (await edge.status())["mode"] == "polling"


async def test_a_stream_that_keeps_failing_gives_way_to_polling(start, streaming):
    streaming.greeting = lambda _: None
    assert await (await start(environment(url=streaming.url))).enabled() == ["a"]


async def test_archived_flags_go_and_other_projects_stay(start, stub):
    flags = [feature("a", project="p1"), feature("b", project="p1"), feature("c", project="p2")]
    edge = await start(environment(url=stub.url))
    for kept in (flags, flags[1:], flags[2:], []):
        stub.document = document(*kept)
        await becomes(edge.enabled, [flag["name"] for flag in kept])


async def test_a_bad_rule_is_logged_once(start, stub, caplog):
    bad = feature("bad", when(constraint("plan", "SOUNDS_LIKE", ["x"])))
    stub.document = document(bad)
    edge = await start(environment(url=stub.url))
    stub.document = document(bad, feature("good"))
    await becomes(edge.enabled, ["good"])
    levels = [record.levelno for record in caplog.records if "SOUNDS_LIKE" in record.getMessage()]
    assert levels == [logging.WARNING]
    assert await edge.metric("edge_rule_problems") == 1


async def test_a_file_reloads_and_a_bad_save_changes_nothing(start, tmp_path, caplog):
    path = tmp_path / "flags.json"
    path.write_text(json.dumps(document(feature("a"))))
    edge = await start(environment(file="flags.json"))
    path.write_text('{"features": [')
    await eventually(edge.error)
    assert "flags.json: is not valid JSON" in caplog.text

    async def has_tried_again():
        return await edge.metric("edge_syncs_total", result="unreadable") >= 2

    await eventually(has_tried_again)
    assert await edge.enabled() == ["a"]
    (tmp_path / "new").write_text(json.dumps(document(feature("b"))))
    (tmp_path / "new").replace(path)
    await becomes(edge.enabled, ["b"])


def test_backoff_doubles_to_a_cap_with_jitter():
    slowest, fastest = Backoff(1, 5, draw=lambda: 0), Backoff(1, 5, draw=lambda: 1)
    assert [slowest.delay() for _ in range(5)] == [1, 2, 4, 5, 5]
    assert [fastest.delay() for _ in range(5)] == [0.5, 1, 2, 2.5, 2.5]
    slowest.reset()
    assert slowest.delay() == 1
