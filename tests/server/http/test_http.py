import asyncio
import tracemalloc
from urllib.parse import parse_qsl

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.server.http.aiohttp_internals import SLICE_BYTES
from edge.server.http.parsing import parse_query
from tests.support.tools import PATIENCE, becomes
from tests.support.unleash import PRO, constraint, document, feature, variant, when

FLAGS = document(feature("pro", PRO), *(feature(f"flag-{n}") for n in range(30)))
SHOP = "https://shop.example"


async def test_an_allowed_origin_gets_cors_headers_on_every_kind_of_reply(serve):
    edge = await serve(FLAGS, server={"allowed_origins": [SHOP]})

    async def answers(origin):
        asked = {"Origin": origin}
        good = await edge.get("/api/frontend", "web", asked)
        return [
            await edge.call(
                "OPTIONS",
                "/api/frontend",
                None,
                asked | {"Access-Control-Request-Headers": "authorization"},
            ),
            good,
            await edge.get("/api/frontend", "web", asked | {"If-None-Match": good.headers["ETag"]}),
            await edge.get("/api/frontend", "wrong", asked),
        ]

    preflight, *rest = await answers(SHOP)
    assert [answer.status for answer in (preflight, *rest)] == [204, 200, 304, 401]
    origins = {answer.headers["Access-Control-Allow-Origin"] for answer in (preflight, *rest)}
    assert origins == {SHOP}
    assert preflight.headers["Access-Control-Allow-Headers"] == "authorization"
    assert all("ETag" in answer.headers["Access-Control-Expose-Headers"] for answer in rest)
    assert not [
        name
        for answer in await answers("https://other.example")
        for name in answer.headers
        if "Access-Control" in name
    ]


async def test_an_etag_holds_across_encodings_and_replicas(serve):
    replicas = [await serve(FLAGS), await serve(FLAGS | {"features": FLAGS["features"][::-1]})]
    for encoding, expected in (
        ("gzip, br", "gzip"),
        ("identity", None),
        ("gzip;q=0", None),
        ("gzip; q=0.5", "gzip"),
    ):
        answer = await replicas[0].get("/api/frontend", "web", {"Accept-Encoding": encoding})
        found = (answer.headers.get("Content-Encoding"), len(answer.json["toggles"]))
        assert found == (expected, 30)
        for replica in replicas:
            again = await replica.post(
                "/api/frontend", "web", {}, {"If-None-Match": answer.headers["ETag"]}
            )
            assert (again.status, again.headers["ETag"]) == (304, answer.headers["ETag"])


async def test_an_old_etag_does_not_hide_a_flip(serve):
    edge = await serve(FLAGS)
    old = (await edge.get("/api/frontend?plan=free", "web")).headers["ETag"]
    assert "pro" in await edge.enabled("plan=pro", headers={"If-None-Match": old})


@pytest.mark.parametrize(
    ("trusted", "headers", "expected"),
    [
        ([], {"X-Forwarded-For": "203.0.113.7"}, ["peer"]),
        (["10.0.0.0/8"], {"X-Forwarded-For": "203.0.113.7"}, ["peer"]),
        (["127.0.0.1"], {"X-Forwarded-For": "203.0.113.7"}, ["office"]),
        (["127.0.0.1"], {"X-Forwarded-For": "203.0.113.7, 198.51.100.1"}, []),
        (
            ["127.0.0.1", "10.0.0.0/8"],
            {"X-Forwarded-For": "198.51.100.1, 203.0.113.7:4000, 10.1.1.1"},
            ["office"],
        ),
        (
            ["127.0.0.1"],
            {"Forwarded": 'for=198.51.100.1, proto=https;For="203.0.113.7"'},
            ["office"],
        ),
        (["127.0.0.1"], {"Forwarded": "for=203.0.113.7", "X-Forwarded-For": "198.51.100.1"}, []),
        (["127.0.0.1"], {"X-Forwarded-For": "203.0.113.7, junk"}, []),
    ],
)
async def test_forwarded_addresses_count_only_from_trusted_proxies(
    serve, trusted, headers, expected
):
    ranges = {"office": "203.0.113.0/24", "peer": "127.0.0.1"}
    flags = [
        feature(name, when(constraint("remoteAddress", "IN_CIDR", [cidr])))
        for name, cidr in ranges.items()
    ]
    edge = await serve(document(*flags), server={"trusted_proxies": trusted})
    assert await edge.enabled(headers=headers) == expected


async def test_paths(serve):
    edge = await serve(FLAGS, server={"base_path": "/flags/"})
    paths = [
        "/flags/api/frontend",
        "/flags//api/frontend/",
        "/health",
        "/flags/health",
        "/api/frontend",
        "/flagsapi/frontend",
    ]
    assert [await edge.code(path, "web") for path in paths] == [200, 200, 200, 200, 404, 404]
    wrong = await edge.call("DELETE", "/flags/api/frontend", "web")
    assert (wrong.status, wrong.headers["Allow"]) == (405, "GET, POST")


@pytest.mark.parametrize(("settings", "usable"), [({}, True), ({"keepalive_timeout": 60}, False)])
async def test_an_idle_connection_lasts_as_long_as_is_set(serve, clock, settings, usable):
    edge = await serve(FLAGS, server=settings)
    reader, writer = await asyncio.open_connection("127.0.0.1", edge.edge.port)
    request = b"HEAD /health HTTP/1.1\r\nHost: x\r\n\r\n"
    writer.write(request)
    await reader.readuntil(b"\r\n\r\n")
    await clock.advance(65)
    if usable:
        writer.write(request)
        assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
    else:
        assert await asyncio.wait_for(reader.read(), PATIENCE) == b""
    writer.close()


@given(
    st.lists(
        st.sampled_from(
            ["a", "=", "&", "+", "%", "%5B", "%25", "5D", "%26", "%3D", "%40", "%C3%A9", "%ff", "é"]
        )
    )
)
def test_queries_parse_as_the_standard_library_parses_them(parts):
    query = "".join(parts)
    assert parse_query(query) == dict(parse_qsl(query, keep_blank_values=True))


async def test_a_preflight_suits_any_environments_origins(serve):
    edge = await serve(
        FLAGS, {"allowed_origins": [SHOP]}, server={"allowed_origins": ["https://other.example"]}
    )
    preflight = await edge.call("OPTIONS", "/api/frontend", None, {"Origin": SHOP})
    assert preflight.headers["Access-Control-Allow-Origin"] == SHOP


async def test_less_common_http_on_a_connection_that_stays_healthy(serve, clock):
    edge = await serve(FLAGS, server={"stall_timeout": 100})
    reader, writer = await asyncio.open_connection("127.0.0.1", edge.edge.port)
    head = f"POST {edge.url}/api/frontend HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n"
    writer.write(f"{head}\r\n".encode())
    assert (await reader.readuntil(b'"}')).startswith(b"HTTP/1.1 401")
    writer.write(b"{}")
    await clock.advance(350)
    writer.write(f"{head}Authorization: bearer web\r\nExpect: 100-continue\r\n\r\n".encode())
    assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    writer.write(b"{}")
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
    writer.close()


async def test_no_write_ends_in_an_empty_piece(serve, monkeypatch):
    """From Python 3.12, asyncio's own transport would try for ever to send such a piece."""
    transport_class = asyncio.selector_events._SelectorSocketTransport
    last_pieces = []

    def writelines(transport, pieces):
        last_pieces.append(pieces[-1])
        transport.write(b"".join(pieces))

    monkeypatch.setattr(transport_class, "writelines", writelines)
    edge = await serve(document(feature("x" * SLICE_BYTES)))

    sliced = await edge.get("/api/frontend", "web", {"Accept-Encoding": "identity"})
    unchanged = await edge.get("/api/frontend", "web", {"If-None-Match": sliced.headers["ETag"]})

    assert (sliced.status, unchanged.status) == (200, 304)
    assert len(last_pieces) >= 3
    assert all(last_pieces)


async def test_an_idle_connection_holds_no_reply(serve):
    size = 1_000_000
    large = when(variants=[variant("v", kind="string", value="x" * size)])
    edge = await serve(document(feature("f", large)))
    await edge.enabled()

    tracemalloc.start()
    try:
        await asyncio.gather(*(edge.enabled() for _ in range(20)))
        await becomes(lambda: tracemalloc.get_traced_memory()[0] < 5 * size, True)
    finally:
        tracemalloc.stop()
    assert len(edge.edge.listeners[0]._http.connections) >= 20
