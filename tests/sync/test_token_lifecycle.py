"""Tokens through revocations, outages, reloads and restarts, on a running instance."""

import asyncio
import json
import time
from collections import Counter

import pytest
from aiohttp import web

from edge.sync.tokens import digest
from tests.support.fixtures import TOKEN, environment
from tests.support.tokens import TokenServer, checks_of, probes_of
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature

WEB = "*:development.web"
SERVER = "*:development.server"
RULES = "/api/client/features"
DISK = {"directory": "state"}
# With this, a verdict lapses in less than a second.
SHORTEST_INTERVAL = 0.002


@pytest.fixture
def unleash(stub):
    stub.document = document(feature("a", project="p1"))
    return TokenServer(stub, {WEB: ("frontend", ["*"]), SERVER: ("client", ["*"])})


@pytest.fixture
def settings(stub, unleash):
    return lambda **more: environment(**{"url": stub.url, "validate_tokens": True, **more})


def frontend_tokens(unleash, name, count):
    tokens = [f"*:development.{name}{number}" for number in range(count)]
    unleash.tokens.update(dict.fromkeys(tokens, ("frontend", ["*"])))
    return tokens


async def statuses(edge, tokens, path="/api/frontend"):
    return Counter(await asyncio.gather(*(edge.code(path, token) for token in tokens)))


async def more_checks(stub, token, count):
    wanted = checks_of(stub, token) + count
    await eventually(lambda: checks_of(stub, token) >= wanted)


def saved_tokens(folder):
    (path,) = folder.glob("state/*.json")
    return json.loads(path.read_text())["tokens"]


@pytest.fixture
async def backup_with_a_token(start, settings):
    edge = await start(settings(), backup=DISK)
    assert await edge.code(RULES, SERVER) == 200
    await edge.edge.stop()


@pytest.mark.usefixtures("backup_with_a_token")
async def test_all_requests_wait_for_the_one_check_of_a_saved_token(start, settings, stub, unleash):
    unleash.revoked.add(SERVER)
    edge = await start(settings(), backup=DISK)
    await eventually(lambda: edge.metric("edge_backup_operations_total", operation="write"))
    stub.seen.clear()
    assert await statuses(edge, [SERVER] * 4, RULES) == {401: 4}
    assert checks_of(stub, SERVER) == 1


@pytest.mark.usefixtures("backup_with_a_token")
async def test_a_saved_token_lapses_if_the_upstream_is_there_and_never_confirms_it(
    start, settings, stub, unleash, tmp_path
):
    unleash.revoked.add(SERVER)
    edge = await start(settings(token_recheck_interval=SHORTEST_INTERVAL), backup=DISK)
    await eventually(lambda: digest(SERVER) not in saved_tokens(tmp_path))
    await edge.edge.stop()

    await stub.stop()
    edge = await start(settings(), backup=DISK)
    assert await edge.code(RULES, SERVER) == 503


@pytest.mark.usefixtures("backup_with_a_token")
@pytest.mark.parametrize("failing", ["/edge/validate", RULES])
async def test_an_outage_alone_never_makes_a_token_lapse(start, settings, stub, unleash, failing):
    is_down = False

    def answer(seen):
        if is_down or seen.path == failing:
            return web.Response(status=500)
        return unleash.answer(seen)

    stub.override = answer
    edge = await start(settings(token_recheck_interval=0.005), backup=DISK)
    # At 20 calls a second, these take longer than a verdict would need to lapse.
    await more_checks(stub, TOKEN, 45)
    is_down = True
    assert await edge.code(RULES, SERVER) == 200


@pytest.mark.usefixtures("backup_with_a_token")
async def test_a_saved_token_works_when_its_check_hangs(start, settings, unleash, clock):
    unleash.is_open.clear()
    edge = await start(settings(), backup=DISK)
    await eventually(lambda: edge.metric("edge_backup_operations_total", operation="write"))
    request = asyncio.create_task(edge.code(RULES, SERVER))
    while not request.done():
        await clock.advance(1)
    assert request.result() == 200


async def test_a_revocation_is_saved_even_while_no_flags_arrive(start, settings, stub, unleash):
    first = await start(settings(), backup=DISK)
    await first.enabled(key=WEB)
    await first.edge.stop()

    del unleash.tokens[WEB]
    unleash.revoked.add(TOKEN)
    second = await start(settings(), backup=DISK)
    assert await second.enabled(key=WEB) == 401
    await second.edge.stop()

    await stub.stop()
    assert await (await start(settings(), backup=DISK)).enabled(key=WEB) == 503


async def test_a_replica_learns_of_a_revocation_from_the_backup(start, settings, stub, unleash):
    told, other = [await start(settings(), backup=DISK) for _ in range(2)]
    async with other.stream("/changes", WEB) as events:
        await events.next()
        unleash.revoked.add(WEB)
        assert await told.enabled(key=WEB) == 401
        await told.edge.stop()

        # A change makes it look at the store.
        stub.document = document(feature("b"))
        while await events.next():
            pass
    assert await other.enabled(key=WEB) == 401


@pytest.mark.parametrize("change", [{"poll_interval": 0.06}, {"validate_tokens": False}])
async def test_a_token_first_checked_during_a_reload_can_still_be_revoked(
    start, settings, stub, unleash, change
):
    edge = await start(settings(token_recheck_interval=0.05))
    unleash.is_open.clear()
    request = asyncio.create_task(edge.enabled(key=WEB))
    await eventually(lambda: checks_of(stub, WEB))
    await edge.reload(settings(token_recheck_interval=0.05, **change))
    unleash.is_open.set()
    first_answer = await request

    unleash.revoked.add(WEB)
    await becomes(lambda: edge.enabled(key=WEB), 401)
    assert first_answer == (401 if "validate_tokens" in change else ["a"])


async def test_a_shorter_interval_applies_to_tokens_that_are_known(start, settings, unleash):
    edge = await start(settings(token_recheck_interval=9999))
    assert await edge.enabled(key=WEB) == ["a"]
    unleash.revoked.add(WEB)
    await edge.reload(settings(token_recheck_interval=0.05))
    await becomes(lambda: edge.enabled(key=WEB), 401)


@pytest.mark.parametrize("doubt", ["our token is revoked", "the probe fails", "an outage"])
async def test_only_a_clear_yes_readmits_a_revoked_token(start, settings, stub, unleash, doubt):
    edge = await start(settings(token_recheck_interval=0.05))
    assert await edge.enabled(key=WEB) == ["a"]
    unleash.revoked.add(WEB)
    await becomes(lambda: edge.enabled(key=WEB), 401)

    if doubt == "our token is revoked":
        unleash.revoked.add(TOKEN)
    elif doubt == "the probe fails":
        unleash.probe_status = 503
    else:
        stub.fail_with(500)
    wanted = checks_of(stub, WEB) + 3
    while checks_of(stub, WEB) < wanted:
        assert await edge.enabled(key=WEB) == 401

    stub.override, unleash.probe_status = unleash.answer, None
    unleash.revoked.clear()
    await becomes(lambda: edge.enabled(key=WEB), ["a"])


async def test_a_revocation_outlasts_a_flood_and_a_restart(start, settings, unleash):
    unleash.revoked.add(WEB)
    tables = {"backup": DISK, "limits": {"cached_tokens": 5}}
    edge = await start(settings(), **tables)
    assert await edge.enabled(key=WEB) == 401
    for number in range(8):
        assert await edge.enabled(key=f"*:development.made-up{number}") == 401
    await edge.edge.stop()

    unleash.probe_status = 503
    edge = await start(settings(), **tables)
    await eventually(lambda: edge.metric("edge_backup_operations_total", operation="write"))
    assert await edge.enabled(key=WEB) == 503


async def test_a_refusal_counts_if_another_token_gets_through(start, settings, unleash):
    edge = await start(settings())
    unleash.revoked |= {WEB, TOKEN}
    answer = await edge.post("/edge/validate", json={"tokens": [WEB, SERVER]})
    assert [entry["token"] for entry in answer.json["tokens"]] == [SERVER]


async def test_a_cold_start_with_300_tokens_in_use(start, settings, stub, unleash):
    tokens = frontend_tokens(unleash, "valid", 300)
    began = time.monotonic()
    edge = await start(settings())
    assert await statuses(edge, tokens * 2) == {200: 600}

    calls = stub.calls("/edge/validate")
    assert len(calls) <= 1 + 20 * (time.monotonic() - began)
    assert max(len(call.json["tokens"]) for call in calls) <= 50
    assert {probes_of(stub, token) for token in tokens} == {1}


async def test_stale_tokens_keep_no_valid_one_out(start, settings, stub, unleash):
    edge = await start(settings())
    began = time.monotonic()
    for round_number in range(4):
        valid = frontend_tokens(unleash, f"valid{round_number}-", 5)
        revoked = frontend_tokens(unleash, f"revoked{round_number}-", 25)
        unleash.revoked.update(revoked)
        unknown = [f"*:development.unknown{round_number}-{number}" for number in range(30)]
        assert await statuses(edge, [*unknown, *revoked, *valid]) == {401: 55, 200: 5}
    assert len(stub.calls("/edge/validate")) <= 2 + 20 * (time.monotonic() - began)


async def test_rotating_our_own_token_keeps_verdicts_and_the_backup(start, settings, stub, unleash):
    old, new, backend = "[]:development.old", "[]:development.new", "p1:development.backend"
    unleash.tokens.update(dict.fromkeys([old, new, backend], ("client", ["p1"])))
    tokens = frontend_tokens(unleash, "valid", 15)
    edge = await start(settings(token=old), backup=DISK)
    assert await statuses(edge, tokens) == {200: 15}
    assert await edge.code(RULES, backend) == 200

    await stub.stop()
    await edge.reload(settings(token=new), backup=DISK)
    assert await statuses(edge, tokens) == {200: 15}
    await edge.edge.stop()

    edge = await start(settings(token=new), backup=DISK)
    assert await statuses(edge, tokens) == {200: 15}
    assert await edge.code(RULES, backend) == 200


async def test_coverage_that_is_not_known_yet_is_no_final_refusal(start, settings, stub, unleash):
    own, backend = "[]:development.old", "empty:development.backend"
    unleash.tokens |= {own: ("client", ["p1", "empty"]), backend: ("client", ["empty"])}
    edge = await start(settings(token=own))
    await becomes(lambda: edge.code(RULES, backend), 200)

    await stub.stop()
    await edge.reload(settings(token="[]:development.new"))
    assert await edge.code(RULES, backend) == 503


async def test_another_upstream_inherits_no_verdict(start, settings, new_stub):
    edge = await start(settings())
    assert await edge.enabled(key=WEB) == ["a"]
    other = await new_stub()
    other.fail_with(500)
    await edge.reload(settings(url=other.url))
    assert [await edge.enabled(key=key) for key in (WEB, "web")] == [503, ["a"]]


async def test_only_tokens_in_use_are_checked_again(start, settings, stub, unleash):
    once, polling, streaming = frontend_tokens(unleash, "app", 3)
    edge = await start(settings(token_recheck_interval=0.05))
    assert await edge.enabled(key=once) == ["a"]

    async with edge.stream("/changes", streaming) as events:
        await events.next()
        while min(probes_of(stub, polling), probes_of(stub, streaming)) < 5:
            assert await edge.enabled(key=polling) == ["a"]
    # The probe is what moves a token's "last seen" in Unleash.
    assert (checks_of(stub, once), probes_of(stub, once)) == (1, 1)

    unleash.revoked.add(once)
    assert await edge.enabled(key=once) == 401


async def test_the_list_of_keys_has_the_good_tokens(start, settings):
    edge = await start(settings(backend_keys=[], mobile_keys=[]), server={"admin_key": "admin"})
    await edge.enabled(key=WEB)
    await edge.enabled(key="*:development.bad")
    listed = (await edge.get("/internal-backstage/tokens", "admin")).json["tokenValidationStatus"]
    frontend = [entry["token"] for entry in listed if entry["type"] == "frontend"]
    assert sorted(frontend) == ["***", "*:development.***"]
