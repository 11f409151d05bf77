"""Retry-After, and the memory that reading a reply takes."""

import errno
import tracemalloc
from contextlib import aclosing

import httpx
import orjson
import pytest

from edge.config.build import Builder
from edge.errors import SyncError
from edge.sync.http.client import UpstreamClient
from edge.sync.sources import fetch_once, sources_for
from tests.support.stub import frame
from tests.support.tools import eventually
from tests.support.vendors import flags_on, upstream, whole_state

MEGABYTE = 2**20


@pytest.fixture
def config_for(tmp_path, stub):
    def config_for(**settings):
        return Builder(tmp_path).config({"environments": [upstream("unleash", stub, **settings)]})

    return config_for


@pytest.mark.parametrize("sync", ["auto", "stream", "poll"])
async def test_what_was_read_is_let_go_once_it_is_parsed(stub, config_for, sync):
    stub.document = flags_on("unleash", "a") | {"padding": "x" * 8 * MEGABYTE}
    greeting = frame("unleash-connected", stub.document)
    stub.greeting = lambda _: greeting
    config = config_for(sync=sync)
    client = UpstreamClient(config)
    [source] = sources_for(config, config.environments[0], client)

    def held_by_us():
        ours = [tracemalloc.Filter(True, f"*/{name}/*") for name in ("edge", "httpx_sse")]
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces(ours).traces)

    tracemalloc.start()
    try:
        async with aclosing(source.documents()) as documents:
            await anext(documents)
            await eventually(lambda: held_by_us() < MEGABYTE)
    finally:
        tracemalloc.stop()
        await client.close()


@pytest.mark.parametrize(
    ("retry_after", "seconds"),
    [
        ("120", 120),
        ("Sun, 06 Nov 1994 08:51:37 GMT", 120),
        ("Sunday, 06-Nov-94 08:51:37 GMT", 120),
        ("Sun Nov  6 08:51:37 1994", 120),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
        ("Sun, 06 Nov 2094 08:00:00 GMT", 600),
        pytest.param("9" * 5000, 600, id="huge"),
        ("Sun, 99 Nov 1994 08:51:37 GMT", 0),
        ("soon", 0),
    ],
)
async def test_retry_after_is_read_by_the_upstreams_clock(stub, config_for, retry_after, seconds):
    headers = {"Retry-After": retry_after, "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
    stub.fail_with(503, headers=headers)
    config = config_for()
    with pytest.raises(SyncError) as raised:
        await fetch_once(config, config.environments[0])
    assert (raised.value.status, raised.value.retry_after) == (503, seconds)


@pytest.mark.parametrize("sync", ["auto", "poll"])
@pytest.mark.parametrize(
    "error",
    [MemoryError(), orjson.JSONDecodeError("Not enough memory to allocate buffer", "", 0)],
    ids=["python", "orjson"],
)
async def test_no_memory_to_parse_is_not_the_upstreams_fault(
    stub, config_for, monkeypatch, sync, error
):
    def fail(_data):
        raise error

    stub.greeting = lambda _: whole_state("unleash", stub.document)
    config = config_for(sync=sync)
    monkeypatch.setattr(orjson, "loads", fail)
    with pytest.raises(MemoryError):
        await fetch_once(config, config.environments[0])


@pytest.mark.parametrize("cause", [MemoryError(), OSError(errno.ENOMEM, "no memory")])
async def test_no_memory_to_read_is_not_the_upstreams_fault(stub, config_for, monkeypatch, cause):
    async def fail(*_arguments):
        # As when it is the event loop that fails to read from the socket.
        raise httpx.ReadError("") from ExceptionGroup("", [cause])

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", fail)
    config = config_for()
    with pytest.raises(MemoryError):
        await fetch_once(config, config.environments[0])
