"""Ten times each size limit, against a real process that has 512 MB; and slow senders."""

import asyncio
import resource
import time
import zlib
from contextlib import suppress
from functools import cache

import pytest
from aiohttp import web

from tests.support.fixtures import Caller
from tests.support.process import serving
from tests.support.streams import HEARTBEAT
from tests.support.tools import PATIENCE, becomes, free_port
from tests.support.unleash import document, feature

KIB, MIB = 2**10, 2**20
GZIP = "Content-Encoding: gzip\r\n"


@cache
def bomb(megabytes):
    deflater = zlib.compressobj(9, wbits=31)
    head, piece = (
        deflater.compress(piece) + deflater.flush(zlib.Z_FULL_FLUSH)
        for piece in (b"data: ", b" " * MIB)
    )
    return head + piece * megabytes


@pytest.fixture
async def capped(tmp_path, stub, session):
    port, stub.document = free_port(), document(feature("a"))
    (tmp_path / "edge.toml").write_text(f"""
        server = {{ host = "127.0.0.1", port = {port}, drain_delay = 0, stall_timeout = 600 }}
        [[environments]]
        name = "main"
        vendor = "unleash"
        url = "{stub.url}"
        token = "t"
        poll_interval = 0.2
        frontend_keys = ["web"]
    """)
    with serving(tmp_path / "log", "serve", "--config", tmp_path / "edge.toml") as process:
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (512 * MIB, 512 * MIB))
        edge = await Caller(session, f"http://127.0.0.1:{port}").ready()
        edge.port = port
        yield edge
        assert await edge.enabled() == ["a"]
    assert " ERROR " not in (tmp_path / "log").read_text()


async def send(port, head, body=b"", length=None):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    framing = (
        "Transfer-Encoding: chunked"
        if length == "chunked"
        else f"Content-Length: {length or len(body)}"
    )
    writer.write(
        f"{head}Host: x\r\nAuthorization: web\r\nConnection: close\r\n{framing}\r\n\r\n".encode()
        + body
    )
    answer = b""
    with suppress(ConnectionError):
        answer = await reader.readuntil(b'"}')
    writer.transport.abort()
    return int(answer[9:12]), answer.decode()


@pytest.mark.slow
async def test_requests(capped):
    context = "POST /api/frontend HTTP/1.1\r\n"
    usage = "POST /api/frontend/client/metrics HTTP/1.1\r\n"
    for arguments, status, name in [
        ((f"GET /api/frontend?a={'x' * 320 * KIB} HTTP/1.1\r\n",), 414, "request_line_bytes"),
        ((context, b" " * 2560 * KIB), 413, "context_bytes"),
        ((context, b"280000\r\n" + b" " * 2560 * KIB, "chunked"), 413, "context_bytes"),
        ((context + GZIP, bomb(3)), 413, "context_bytes"),
        ((context, b'{"a":' * 320 + b"1" + b"}" * 320), 400, "context_depth"),
        ((context, b'{"a":' + b"[" * 99_999), 400, "context_depth"),
        ((usage, b" " * MIB, 160 * MIB), 413, "usage_bytes"),
        ((usage + GZIP, bomb(160)), 413, "usage_bytes"),
        (
            ("POST /events/bulk/web HTTP/1.1\r\n", b"[" + b"0," * 8_000_000 + b"0]"),
            413,
            "usage_bytes",
        ),
    ]:
        began = time.monotonic()
        answered, text = await send(capped.port, *arguments)
        assert (answered, f"limits.{name}" in text) == (status, True), text
        print(f"{name}: {time.monotonic() - began:.3f} s")


@pytest.mark.slow
@pytest.mark.parametrize("content_type", ["application/json", "text/event-stream"])
async def test_an_upstream_document(capped, stub, content_type):
    headers, began = {"Content-Encoding": "gzip", "Content-Type": content_type}, time.monotonic()
    stub.override = lambda _: web.Response(body=bomb(1280), headers=headers)

    async def refused():
        return "limits.document_bytes" in (await capped.error() or "")

    await becomes(refused, True)
    print(f"document_bytes: {time.monotonic() - began:.3f} s")
    await becomes(lambda: _at_least_twice(capped), True)
    stub.override = None


async def _at_least_twice(edge):
    return await edge.metric("edge_syncs_total", result="unreadable") >= 2


async def test_slow_senders_are_closed(serve, clock, caplog):
    # Or the end of the keep-alive would close them too.
    server = {"stall_timeout": 400, "keepalive_timeout": 10**6}
    edge = await serve(document(feature("a")), server=server)
    port = edge.edge.port

    async def after_two_timeouts(answer):
        waiting = asyncio.create_task(answer)
        await clock.advance(800, step=20)
        return await asyncio.wait_for(waiting, PATIENCE)

    half_a_body = send(port, "POST /api/frontend HTTP/1.1\r\n", b"{", length=100)
    status, _ = await after_two_timeouts(half_a_body)
    assert status == 408

    for opening in (b"", b"GET /health HTTP/1.1\r\nHost:"):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(opening)
        with suppress(ConnectionError):
            assert await after_two_timeouts(reader.read()) == b""
        writer.close()

    assert await edge.metric("edge_stalled_connections_total") >= 2
    assert await edge.enabled() == ["a"]
    assert "ERROR" not in caplog.text


async def test_an_idle_stream_gets_heartbeats(serve):
    edge = await serve(document(feature("a")), server={"heartbeat_interval": 0.01})
    async with edge.stream("/changes", "web") as events:
        await events.next()
        assert await events.frame() == HEARTBEAT


async def test_streams_are_limited_and_the_operations_port_is_apart(serve, session):
    options = {"server": {"ops_port": 0}, "limits": {"streams": 1}, "ready": False}
    edge = await serve(document(feature("a")), **options)
    await Caller(session, f"http://127.0.0.1:{edge.edge.ops_port}").ready()
    assert await edge.code("/ready") == 404

    async with edge.stream("/changes", "web") as events:
        await events.next()
        refusal = await edge.get("/changes", "web")
    assert (refusal.status, "limits.streams" in refusal.text) == (503, True)
