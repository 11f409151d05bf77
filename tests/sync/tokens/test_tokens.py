import asyncio
from collections import Counter

import pytest
from aiohttp import web

from tests.support.fixtures import TOKEN, environment
from tests.support.tokens import checks_of, validating
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature

A = "[]:development.a"
B = "p3:development.b"
C = "p3:development.c"
SERVER = "p3:development.s"
ADMIN = "*:development.admin"


@pytest.fixture
def tokens(stub):
    stub.document = document(*(feature(f"f{n}", project=f"p{n}") for n in (1, 2, 3)))
    known = {A: ("frontend", ["p1", "p2"]), B: ("frontend", ["p3"]), C: ("frontend", ["p3"])}
    return validating(stub, known | {SERVER: ("client", ["p3"]), ADMIN: ("admin", ["*"])})


@pytest.fixture
def launch(start, stub, tokens):
    return lambda limits=None, **settings: start(
        environment(url=stub.url, validate_tokens=True, **settings), limits=limits or {}
    )


@pytest.mark.parametrize("order", [(A, B, A, C), (C, B, A, B)])
async def test_kind_environment_and_projects_decide_on_every_api(launch, stub, order):
    edge = await launch()
    for token in order:
        expected = ["f1", "f2"] if token == A else ["f3"]
        assert await edge.enabled(key=token) == expected
        assert [
            flag["key"]
            for flag in (await edge.post("/ofrep/v1/evaluate/flags", token)).json["flags"]
        ] == expected
        assert (await edge.get("/api/keys", headers={"X-ConfigCat-SdkKey": token})).json[
            "keys"
        ] == expected
        assert await edge.code("/api/client/features", token) == 403
    assert [
        flag["name"] for flag in (await edge.get("/api/client/features", SERVER)).json["features"]
    ] == ["f3"]
    refused = [await edge.enabled(key=key) for key in (SERVER, ADMIN, "*:production.a", "plain")]
    assert refused == [403, 401, 401, 401]
    assert checks_of(stub, "*:production.a") + checks_of(stub, "plain") == 0


@pytest.mark.parametrize(("token", "status"), [(A, 200), ("*:development.bad", 401)])
async def test_one_token_many_times_makes_one_call(launch, stub, token, status):
    edge = await launch()
    together = await asyncio.gather(*(edge.code("/api/frontend", token) for _ in range(50)))
    assert together + [await edge.code("/api/frontend", token) for _ in range(50)] == [status] * 100
    assert checks_of(stub, token) == 1


async def test_a_flood_of_new_tokens_is_limited_and_pushes_out_no_good_one(launch, stub):
    edge = await launch({"cached_tokens": 5})
    await edge.enabled(key=A)
    flood = [edge.code("/api/frontend", f"*:development.{n}") for n in range(400)]
    statuses = Counter(await asyncio.gather(*flood))
    assert statuses.keys() == {401, 429}
    assert max(len(call.json["tokens"]) for call in stub.calls("/edge/validate")) <= 5
    await stub.stop()
    assert await edge.enabled(key=A) == ["f1", "f2"]


async def test_a_revoked_token_loses_its_streams_and_a_changed_one_its_projects(launch, tokens):
    edge = await launch(token_recheck_interval=0.05)
    async with edge.stream("/changes", B) as revoked, edge.stream("/changes", C) as kept:
        await revoked.next(), await kept.next(), await edge.enabled(key=A)
        del tokens[B]
        tokens[A] = ("frontend", ["p1"])
        assert await revoked.next() is None
        await becomes(lambda: edge.enabled(key=A), ["f1"])
        assert await edge.sent_nothing_to(kept)
    assert await edge.enabled(key=B) == 401


@pytest.mark.parametrize("failure", [{"status": 500}, {"status": 200, "text": "{}"}])
async def test_while_the_upstream_is_down_known_tokens_work_and_new_ones_wait(
    launch, stub, tokens, failure
):
    edge = await launch(token_recheck_interval=0.05)
    await edge.enabled(key=A)
    stub.fail_with(**failure)
    checks_before = checks_of(stub, A)
    async with edge.stream("/changes", A) as in_use:
        await in_use.next()
        # Checks come one after another, so by the second the first has had its effect.
        await eventually(lambda: checks_of(stub, A) >= checks_before + 2)
        assert await edge.sent_nothing_to(in_use)
    assert [await edge.enabled(key=token) for token in (A, B)] == [["f1", "f2"], 503]
    validating(stub, tokens)
    assert await edge.enabled(key=B) == ["f3"]


async def test_several_tokens_make_one_flag_set(launch, stub, tokens):
    own = {"p1:development.own": ("client", ["p1"]), "p2:development.own": ("client", ["p2"])}
    tokens |= own | {"*:development.web": ("frontend", ["*"])}
    validate = stub.override

    def by_project(seen):
        if seen.path.endswith("/features"):
            project = seen.headers["Authorization"][:2]
            return web.json_response(
                document(
                    *(flag for flag in stub.document["features"] if flag["project"] == project)
                )
            )
        return validate(seen)

    stub.override = by_project
    first, second = own
    edge = await launch(token=first, more_tokens=[second])
    assert await edge.enabled(key="*:development.web") == ["f1", "f2"]
    statuses = [await edge.code("/api/client/features", token) for token in (second, SERVER)]
    assert statuses == [200, 403]
    stub.document = document(feature("f2", project="p2"))
    await becomes(edge.enabled, ["f2"])


async def test_a_wider_backend_token_stays_refused_when_our_own_is_revoked(launch, tokens):
    own, wide = "[]:development.own", "*:development.wide"
    tokens |= {own: ("client", ["p3"]), wide: ("client", ["*"])}
    edge = await launch(token=own, token_recheck_interval=0.05)
    await becomes(lambda: edge.code("/api/client/features", own), 200)
    del tokens[own]
    await becomes(lambda: edge.code("/api/client/features", own), 401)
    statuses = [await edge.code("/api/client/features", token) for token in (wide, SERVER)]
    assert statuses == [403, 200]


@pytest.mark.parametrize(("refused", "expected"), [({B}, 401), ({B, TOKEN}, ["f3"])])
async def test_a_revoked_token_that_validation_still_vouches_for(launch, stub, refused, expected):
    edge, validate = await launch(), stub.override
    stub.override = lambda seen: (
        web.Response(status=401) if seen.headers.get("Authorization") in refused else validate(seen)
    )
    assert await edge.enabled(key=B) == expected
