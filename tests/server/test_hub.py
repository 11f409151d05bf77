import asyncio
import socket
import tracemalloc
from contextlib import AsyncExitStack

import pytest

from tests.support.fixtures import Caller, environment
from tests.support.launchdarkly import flag, patch, put, state
from tests.support.tools import becomes, free_port, program, running


@pytest.fixture
def hosted(start, stub):
    async def hosted(payload, **options):
        stub.greeting = lambda _: put(payload)
        return await start(environment(vendor="launchdarkly", url=stub.url), **options)

    return hosted


async def test_behind_nginx_with_default_settings(hosted, stub, session, tmp_path):
    edge, port = await hosted(state(), server={"heartbeat_interval": 0.5}), free_port()
    paths = "".join(
        f"{kind}_temp_path {tmp_path}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {paths}"
        f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {edge.url}; }} }} }}"
    )
    with running([program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"]):
        proxied = await Caller(session, f"http://127.0.0.1:{port}").ready()
        async with proxied.stream("/all", "server") as events:
            assert (await events.next())[0] == "put"
            for name in "abc":
                stub.push(patch(flag(name)))
                assert (await events.next())[1]["path"] == f"/flags/{name}"
            assert await events.frame() == {"": ""}
    assert type(edge.edge.state.config.server)().heartbeat_interval <= 30


async def test_a_burst_is_merged_and_the_last_change_gets_through(hosted, stub):
    edge = await hosted(state())
    async with edge.stream("/all", "server") as events:
        await events.next()
        stub.push(b"".join(patch(flag("f", version=n)) for n in range(1, 201)))
        versions = [0]
        while versions[-1] < 200:
            versions.append((await events.next())[1]["data"]["version"])
    assert versions == sorted(set(versions))
    assert len(versions) < 150


async def test_streams_are_limited_and_counted(hosted):
    edge = await hosted(state(), limits={"streams": 1})
    async with edge.stream("/ping/web") as events:
        await events.next()
        refused = await edge.get("/ping/web")
        assert (refused.status, "limits.streams" in refused.text) == (503, True)
        assert await edge.metric("edge_streams") == 1
    await becomes(lambda: edge.metric("edge_streams"), 0)


@pytest.mark.parametrize("path", ["/all", "/sdk/latest-all"])
async def test_500_sdks_at_once_and_a_few_that_never_read(hosted, path):
    size = 6_000_000  # more than the kernel will buffer for a connection
    edge = await hosted(state(flag("big", value="x" * size)), server={"stall_timeout": 3})
    loop = asyncio.get_running_loop()

    async def connect(stack, buffer_size):
        client = stack.enter_context(socket.socket())
        client.setblocking(False)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_size)
        await loop.sock_connect(client, ("127.0.0.1", edge.edge.port))
        await loop.sock_sendall(
            client, f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: server\r\n\r\n".encode()
        )
        return client

    scratch = bytearray(2**20)

    async def read(client):
        total = 0
        while total < size:
            total += (count := await loop.sock_recv_into(client, scratch))
            assert count, "a client that reads was closed"
            await asyncio.sleep(0)

    tracemalloc.start()
    try:
        async with AsyncExitStack() as stack:
            for _ in range(5):
                await connect(stack, 4096)
            await asyncio.gather(*[read(await connect(stack, 2**18)) for _ in range(500)])
            peak = tracemalloc.get_traced_memory()[1]
            await becomes(lambda: edge.metric("edge_stalled_connections_total"), 5, timeout=20)
    finally:
        tracemalloc.stop()
    assert peak < 500 * size / 10
