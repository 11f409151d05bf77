"""Real sockets: private CAs, client certificates, a proxy, redirects, TLS and address lists."""

import asyncio
import ssl

import pytest
import trustme
from aiohttp import web

from edge.errors import ConfigError
from tests.support.fixtures import Caller, environment
from tests.support.stub import hydration
from tests.support.tokens import validating
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature, report

FLAGS = document(feature("a"))
FRONTEND = "*:development.web"


@pytest.fixture
def ca(tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    return ca


@pytest.fixture
async def private(new_stub, ca):
    """Needs a client certificate, and answers every call with a 307 to itself first."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    stub = await new_stub(FLAGS, context)
    stub.greeting = lambda _: hydration(FLAGS)
    validating(stub, {FRONTEND: ("frontend", ["*"])})
    validate = stub.override
    stub.override = lambda seen: (
        validate(seen)
        if seen.path.startswith("/moved")
        else web.Response(status=307, headers={"Location": f"/moved{seen.path}"})
    )
    return stub


@pytest.fixture
async def forward_proxy(private):
    requests = []

    async def pipe(reader, writer):
        try:
            while data := await reader.read(65536):
                writer.write(data)
        finally:
            writer.close()

    async def tunnel(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        onward_reader, onward_writer = await asyncio.open_connection("127.0.0.1", private.port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(
            pipe(reader, onward_writer), pipe(onward_reader, writer), return_exceptions=True
        )

    server = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    yield f"http://user:password@127.0.0.1:{server.sockets[0].getsockname()[1]}", requests
    server.close()


@pytest.mark.parametrize("sync", ["poll", "stream"])
async def test_a_private_ca_behind_a_forward_proxy_with_a_redirect(
    start, private, forward_proxy, sync
):
    proxy, tunnels = forward_proxy
    upstream = {
        "proxy": proxy,
        "ca_file": "ca.pem",
        "client_cert": "own.pem",
        "headers": {"X-Team": "shop"},
    }
    source = environment(
        url=private.url.replace("http", "https"),
        sync=sync,
        validate_tokens=True,
        usage_interval=0.05,
    )
    edge = await start(source, upstream=upstream)
    assert await edge.enabled(key=FRONTEND) == ["a"]
    await edge.post("/api/frontend/client/metrics", FRONTEND, report({"a": (2, 0)}))
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 2)
    assert private.calls("/moved/api/client/metrics/bulk")[0].json["metrics"][0]["yes"] == 2
    assert {seen.headers["X-Team"] for seen in private.seen} == {"shop"}
    assert tunnels and all(
        b"Proxy-Authorization: Basic" in tunnel and b"development" not in tunnel
        for tunnel in tunnels
    )


async def test_without_the_ca_the_error_names_it(start, private, forward_proxy):
    edge = await start(
        environment(url=private.url.replace("http", "https")),
        upstream={"proxy": forward_proxy[0]},
        ready=False,
    )
    assert "set upstream.ca_file" in await eventually(edge.error)
    with pytest.raises(ConfigError, match=r"upstream\.ca_file must be readable"):
        await start(environment(url=private.url), upstream={"ca_file": "absent.pem"})


async def test_a_redirect_to_another_origin_carries_nothing(start, stub, new_stub):
    other = await new_stub(FLAGS)
    stub.fail_with(307, headers={"Location": other.url})
    edge = await start(environment(url=stub.url, validate_tokens=True), ready=False)
    assert f"redirects to {other.url}" in await eventually(edge.error)
    assert await edge.enabled(key=FRONTEND) == 503
    assert other.seen == []


async def test_tls_on_the_listener(serve, session, ca):
    trust = ssl.create_default_context()
    ca.configure_trust(trust)
    edge = await serve(FLAGS, server={"tls_cert": "own.pem", "tls_port": 0})
    secure = Caller(session, f"https://127.0.0.1:{edge.edge.tls_port}")
    assert (await secure.get("/api/frontend", "web", ssl=trust)).body == (
        await edge.get("/api/frontend", "web")
    ).body


@pytest.mark.parametrize(
    ("lists", "status"),
    [
        ({"allow_list": ["127.0.0.0/8"]}, 200),
        ({"allow_list": ["10.0.0.0/8"]}, 403),
        ({"allow_list": ["127.0.0.0/8"], "deny_list": ["127.0.0.1"]}, 403),
    ],
)
async def test_allow_and_deny_lists(serve, lists, status):
    edge = await serve(FLAGS, server=lists)
    assert (
        await edge.get("/api/frontend", "web", {"X-Forwarded-For": "10.0.0.1"})
    ).status == status
    assert [await edge.code(path) for path in ("/metrics", "/health")] == [status, 200]


async def test_an_environment_can_have_origins_of_its_own(serve):
    edge = await serve(FLAGS, {"allowed_origins": ["https://a.example"]})
    answers = [
        await edge.get("/api/frontend", "web", {"Origin": f"https://{host}.example"})
        for host in "ab"
    ]
    allowed = [answer.headers.get("Access-Control-Allow-Origin") for answer in answers]
    assert allowed == ["https://a.example", None]
