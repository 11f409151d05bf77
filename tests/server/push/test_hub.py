import asyncio
import socket
import time
import tracemalloc
from contextlib import ExitStack

import pytest

from tests.support.fixtures import Caller, environment
from tests.support.launchdarkly import flag, patch, put, state
from tests.support.streams import HEARTBEAT
from tests.support.tools import becomes, free_port, program, running

MERGE_SECONDS = 0.05
DAY = 24 * 3600


@pytest.fixture
def hosted(start, stub):
    async def hosted(payload, **options):
        stub.greeting = lambda _: put(payload)
        settings = environment(vendor="launchdarkly", url=stub.url, stream_idle_timeout=DAY)
        return await start(settings, **options)

    return hosted


@pytest.mark.slow
async def test_behind_nginx_with_default_settings(hosted, stub, session, tmp_path):
    edge, port = await hosted(state(), server={"heartbeat_interval": 0.5}), free_port()
    paths = "".join(
        f"{kind}_temp_path {tmp_path}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{
            access_log off; {paths}
            server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {edge.url}; }} }}
        }}
    """)
    with running([program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"]):
        proxied = await Caller(session, f"http://127.0.0.1:{port}").ready()
        async with proxied.stream("/all", "server") as events:
            assert (await events.next())[0] == "put"
            for name in "abc":
                stub.push(patch(flag(name)))
                assert (await events.next())[1]["path"] == f"/flags/{name}"
            assert await events.frame() == HEARTBEAT
    assert type(edge.edge.state.config.server)().heartbeat_interval <= 30


async def test_a_burst_is_merged_and_the_last_change_gets_through(hosted, stub):
    edge = await hosted(state())
    async with edge.stream("/all", "server") as events:
        await events.next()
        began = time.monotonic()
        stub.push(b"".join(patch(flag("f", version=n)) for n in range(1, 201)))
        versions = [0]
        while versions[-1] < 200:
            versions.append((await events.next())[1]["data"]["version"])
    assert versions == sorted(set(versions))
    # However long the burst took, events went out no closer together than this.
    assert len(versions[1:]) <= 2 + (time.monotonic() - began) / MERGE_SECONDS


async def test_a_stream_tells_proxies_not_to_hold_it_back(hosted):
    edge = await hosted(state())
    async with edge.stream("/all", "server") as events:
        assert events.response.headers["Cache-Control"] == "no-store, no-transform"
        assert events.response.headers["X-Accel-Buffering"] == "no"


async def test_streams_are_limited_and_counted(hosted):
    edge = await hosted(state(), limits={"streams": 1})
    async with edge.stream("/ping/web") as events:
        await events.next()
        refused = await edge.get("/ping/web")
        assert (refused.status, "limits.streams" in refused.text) == (503, True)
        assert await edge.metric("edge_streams") == 1
    await becomes(lambda: edge.metric("edge_streams"), 0)


@pytest.fixture
async def small_send_buffers(monkeypatch):
    """Left alone, the kernel takes 4 MB for each of 500 connections, and runs short of memory."""
    loop = asyncio.get_running_loop()
    create_server = loop.create_server

    async def create_with_small_buffers(*arguments, **options):
        server = await create_server(*arguments, **options)
        for listener in server.sockets:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**17)
        return server

    monkeypatch.setattr(loop, "create_server", create_with_small_buffers)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/all", "/sdk/latest-all"])
async def test_500_sdks_at_once_and_a_few_that_never_read(small_send_buffers, hosted, clock, path):
    """The clients share the server's loop, so in real time any of them may pause for seconds.

    Here time passes only between rounds, and in each round every reader reads.
    """
    size = 6_000_000  # more than the kernel will buffer for a connection
    rounds = 12
    stall_timeout = 4000
    edge = await hosted(
        state(flag("big", value="x" * size)),
        server={"stall_timeout": stall_timeout, "keepalive_timeout": DAY},
    )
    loop = asyncio.get_running_loop()
    request = f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: server\r\n\r\n".encode()
    scratch = memoryview(bytearray(size // rounds))

    async def connect(stack, buffer_size):
        client = stack.enter_context(socket.socket())
        client.setblocking(False)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_size)
        await loop.sock_connect(client, ("127.0.0.1", edge.edge.port))
        await loop.sock_sendall(client, request)
        return client

    async def read_one_round(client):
        remaining = len(scratch)
        while remaining:
            count = await loop.sock_recv_into(client, scratch[:remaining])
            assert count, "a client that reads was closed"
            remaining -= count

    tracemalloc.start()
    try:
        with ExitStack() as stack:
            for _ in range(5):
                await connect(stack, 4096)
            readers = [await connect(stack, 2**17) for _ in range(500)]

            # In all, reading takes three times the stall timeout.
            for _ in range(rounds):
                await asyncio.gather(*map(read_one_round, readers))
                await clock.advance(stall_timeout // 4, step=stall_timeout // 4)

            _, peak = tracemalloc.get_traced_memory()
            assert await edge.metric("edge_stalled_connections_total") == 5
    finally:
        tracemalloc.stop()
    assert peak < 500 * size / 10


async def test_a_caller_that_reads_slowly_has_not_stalled(hosted, clock):
    stall_timeout = 4000
    edge = await hosted(
        state(flag("big", value="x" * 12_000_000)),
        server={"stall_timeout": stall_timeout, "keepalive_timeout": DAY},
    )
    loop = asyncio.get_running_loop()
    with socket.socket() as client:
        client.setblocking(False)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
        await loop.sock_connect(client, ("127.0.0.1", edge.edge.port))
        request = b"GET /sdk/latest-all HTTP/1.1\r\nHost: x\r\nAuthorization: server\r\n\r\n"
        await loop.sock_sendall(client, request)

        # Far less in all than the system's buffer holds, for three times the stall timeout.
        for _ in range(12):
            remaining = 2**16
            while remaining:
                remaining -= len(await loop.sock_recv(client, remaining))
            await clock.advance(stall_timeout // 4, step=stall_timeout // 4)
        assert await edge.metric("edge_stalled_connections_total") == 0
