"""Each vendor through each kind of upstream trouble."""

import pytest

from tests.support.tools import becomes, eventually
from tests.support.vendors import STREAMING, VENDORS, flags_on, upstream, whole_state

every_vendor = pytest.mark.parametrize("vendor", VENDORS)


@every_vendor
@pytest.mark.slow
async def test_the_last_good_flags_outlast_every_failure(start, stub, vendor):
    stub.document = flags_on(vendor, "a")
    edge = await start(upstream(vendor, stub))

    async def still_served_after(message):
        await eventually(lambda: _says(edge, message))
        assert await edge.enabled() == ["a"]

    for status, body, message in [
        (404, b"", "answered 404"),
        (500, b"", "answered 500"),
        (200, b"<html>", "a web page, not flags"),
        (429, b"", "answered 429"),
        (200, b'{"message": "hello"}', "other than flags"),
    ]:
        stub.fail_with(status, body=body)
        await still_served_after(message)
    await stub.stop()
    await still_served_after("cannot be reached")
    status = await edge.status()
    assert (status["source"], status["last_error"]["ongoing"]) == ("upstream", True)
    assert status["age_seconds"] > 0
    assert await edge.metric("edge_data_age_seconds") > 0
    assert await edge.metric("edge_syncs_total", result="failed") > 0
    stub.override, stub.document = None, flags_on(vendor, "b")
    await stub.start()
    await becomes(edge.enabled, ["b"])
    assert (await edge.status())["last_error"]["ongoing"] is False


@every_vendor
async def test_starting_before_the_upstream(start, stub, vendor):
    await stub.stop()
    edge = await start(upstream(vendor, stub), ready=False)
    await eventually(edge.error)
    refused = await edge.get("/api/frontend", "web")
    assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
    assert [await edge.code("/health"), await edge.code("/ready")] == [200, 503]
    assert "cannot be reached" in (await edge.get("/ready")).json["reason"]
    stub.document = flags_on(vendor)
    await stub.start()
    await edge.ready()
    assert await edge.enabled() == []


@every_vendor
@pytest.mark.parametrize("status", [401, 403])
async def test_a_refused_token_is_reported_and_retried(start, stub, vendor, status):
    stub.fail_with(status)
    edge = await start(upstream(vendor, stub), ready=False)
    assert "the token was refused: it may be revoked" in await eventually(edge.error)
    assert await edge.metric("edge_syncs_total", result="refused") >= 1
    stub.override, stub.document = None, flags_on(vendor, "a")
    await becomes(edge.enabled, ["a"])


@pytest.mark.parametrize("vendor", STREAMING)
async def test_a_silent_stream_is_replaced(start, stub, vendor):
    stub.document = flags_on(vendor, "a")
    stub.greeting = lambda _: whole_state(vendor, stub.document)
    edge = await start(upstream(vendor, stub, stream_idle_timeout=0.3, sync="stream"))
    stub.document = flags_on(vendor, "b")
    await becomes(edge.enabled, ["b"])
    # Every stream here goes silent, so this error returns even if another came between.
    await eventually(lambda: _says(edge, "was silent for 0.3 s"))


async def _says(edge, message):
    return message in (await edge.error() or "")
