"""Tokens in a running instance: their keys, their streams, and where they must not show."""

import asyncio
import json
import time
from functools import partial

import pytest
from aiohttp import web

from edge.errors import ConfigError
from edge.sync import signing_keys
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.identity import HEADER, key_set, token, verifying
from tests.support.pairs import COMPARED
from tests.support.process import flag_edge
from tests.support.sdk_requests import FLAGS
from tests.support.tools import ROOT, becomes, eventually, replace_text
from tests.support.vendors import VENDORS, upstream

BACKUP = {"backup": {"directory": "state"}}
PRO = un.document(un.feature("pro", un.PRO))
CARRIERS = {"header": HEADER, "cookie": "session", "attribute": "jwt"}


@pytest.fixture
def start_shop(start, stub, provider):
    async def start_shop(vendor="unleash", flags=PRO, *, identity=None, ready=True, **tables):
        stub.document = flags
        settings = verifying(vendor, jwks_url=f"{provider.url}/keys", **(identity or {}))
        environment = upstream(vendor, stub, sync="poll", usage_interval=0.05, **settings)
        edge = await start(environment, server={"admin_key": "admin"}, ready=ready, **tables)
        edge.environment = environment
        return edge

    return start_shop


async def is_pro(edge, text):
    return await edge.enabled("plan=pro", headers={HEADER: text}) == ["pro"]


async def test_each_carrier_works_and_no_cache_can_mix_users_up(start_shop):
    edge = await start_shop(identity=CARRIERS)
    assert await edge.enabled(f"properties[jwt]={token()}") == ["pro"]
    assert await edge.enabled(headers={"Cookie": f"a=b; session={token()}; c"}) == ["pro"]

    answer = await edge.get("/api/frontend", "web", {HEADER: token()})
    assert {HEADER, "Cookie"} <= set(answer.headers["Vary"].split(", "))
    assert "private" in answer.headers["Cache-Control"]
    other = await edge.get("/api/frontend", "web", {"If-None-Match": answer.headers["ETag"]})
    assert (other.status, other.json) == (200, {"toggles": []})


async def test_a_bad_token_is_served_without_its_attributes_and_counted(start_shop):
    edge = await start_shop()
    bad = {"expired": token(exp=1), "malformed": "x", "missing": "", "too_large": "x" * 30_000}
    for result, text in bad.items():
        assert await edge.enabled("plan=pro", headers={HEADER: text}) == []
        assert await edge.metric("edge_user_tokens_total", result=result) == 1


@pytest.mark.parametrize(
    ("vendor", "flags"),
    [
        ("unleash", [un.constraint("roles", "REGEX", "(^|,)admin(,|$)")]),
        ("launchdarkly", [ld.clause("roles", "in", "admin")]),
        ("configcat", [cc.user("roles", 34, ["admin"])]),
    ],
)
async def test_a_list_under_a_url(serve, provider, vendor, flags):
    payload = {
        "unleash": lambda: un.document(un.feature("a", un.when(*flags))),
        "launchdarkly": lambda: ld.state(ld.flag("a", *flags)),
        "configcat": lambda: cc.config(a=cc.setting(False, cc.rule(True, *flags))),
    }[vendor]()
    settings = verifying(vendor, jwks_url=provider.url) | {"vendor": vendor}
    settings["attributes"] = {"roles": {"claim": "https://shop.example/roles"}}
    edge = await serve(payload, settings)

    for roles, enabled in ((["staff", "admin"], ["a"]), (["administrator"], [])):
        headers = {HEADER: token(**{"https://shop.example/roles": roles})}
        assert await edge.enabled("roles=admin", headers=headers) == enabled


async def test_a_new_key_is_fetched_for_its_first_request_and_an_old_one_ends(start_shop, provider):
    edge = await start_shop(upstream={"headers": {"X-Secret": "for the vendor"}})
    assert await is_pro(edge, token())

    provider.document = key_set("second")
    assert await is_pro(edge, token("second"))
    assert not await is_pro(edge, token())
    assert not any("X-Secret" in seen.headers for seen in provider.seen)


async def test_unknown_keys_start_fetches_at_a_bounded_rate_and_hold_up_no_one(
    start_shop, provider, monkeypatch
):
    monkeypatch.setattr(signing_keys, "PAUSE_SECONDS", 3600)
    edge = await start_shop()
    flood = [asyncio.create_task(is_pro(edge, token("other", sub=str(n)))) for n in range(50)]
    await eventually(lambda: edge.edge.state.key_waits._calls)

    assert await is_pro(edge, token())
    assert not await is_pro(edge, token("other", iss="another"))
    assert not any(task.done() for task in flood)
    assert len(provider.seen) == 1
    for task in flood:
        task.cancel()


@pytest.mark.parametrize("fault", [500, 401, b"<html>", b'{"keys": []}'])
async def test_keys_outlast_their_provider_a_reload_and_a_restart(
    start_shop, provider, tmp_path, fault
):
    edge = await start_shop(**BACKUP)
    await eventually(lambda: list(tmp_path.glob("state/keys-*.json")))
    reply = {"status": fault} if isinstance(fault, int) else {"body": fault}
    provider.override = lambda _: web.Response(**reply)

    assert not await is_pro(edge, token("second"))
    assert "jwks_url" in (await edge.status())["identity"]["error"]
    assert await edge.metric("edge_signing_keys_failing") == 1
    await edge.reload(edge.environment | {"hardened": True})
    assert await is_pro(edge, token())

    again = await start_shop(**BACKUP)
    assert await is_pro(again, token())

    provider.override = None
    await becomes(lambda: again.metric("edge_signing_keys_failing"), 0)


async def test_a_wiped_store_gets_the_keys_again_but_newer_ones_stay(
    start_shop, provider, tmp_path, monkeypatch
):
    monkeypatch.setattr(signing_keys, "REFILL_SECONDS", 0.01)
    edge = await start_shop(**BACKUP)
    (path,) = await eventually(lambda: list(tmp_path.glob("state/keys-*.json")))
    path.unlink()
    await eventually(path.exists)

    provider.document = key_set("second")
    await start_shop(**BACKUP)
    await eventually(lambda: "second" in path.read_text())
    writes = partial(edge.metric, "edge_backup_operations_total", operation="write")
    before = await writes()

    async def has_looked_again():
        return await writes() > before + 5

    await eventually(has_looked_again)
    assert "second" in path.read_text()


async def test_saved_keys_of_format_1_still_open(start, stub, tmp_path):
    await stub.stop()
    (saved,) = (ROOT / "tests/public/format-1").iterdir()
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / saved.name).write_bytes(saved.read_bytes())
    (tmp_path / "flags.json").write_text(json.dumps(PRO))

    settings = verifying(jwks_url="http://127.0.0.1:9/keys") | {"file": "flags.json"}
    edge = await start({"name": "main", "vendor": "unleash", **settings}, **BACKUP)
    assert (await edge.status())["identity"]["keys"] == 1


async def test_it_is_ready_once_the_first_fetch_has_ended_either_way(start_shop, provider):
    may_answer = asyncio.Event()

    async def slow_failure(_):
        await may_answer.wait()
        return web.Response(status=503)

    provider.override = slow_failure
    edge = await start_shop(ready=False)
    await eventually(lambda: edge.metric("edge_flags"))
    assert "no signing keys yet" in (await edge.get("/ready")).text

    may_answer.set()
    await edge.ready()
    assert await edge.enabled(headers={HEADER: token()}) == []


async def test_a_key_file_is_followed_and_a_bad_one_stops_the_start(serve, tmp_path, provider):
    path = tmp_path / "keys.json"
    path.write_text(json.dumps({"issuer": "x", "jwks_uri": "y"}))
    with pytest.raises(ConfigError, match="use the jwks_uri"):
        await serve(PRO, verifying(jwks_file=str(path)))

    path.write_text("-----BEGIN PUBLIC KEY-----\nMIIBIjANBgkq\n")
    with pytest.raises(ConfigError, match="it is PEM"):
        await serve(PRO, verifying(jwks_file=str(path)))

    path.write_text(json.dumps(key_set("first")), encoding="utf-16")
    edge = await serve(PRO, verifying(jwks_file=str(path)))
    assert await is_pro(edge, token())
    replace_text(path, json.dumps(key_set("second")))
    await becomes(lambda: is_pro(edge, token()), False)
    assert await is_pro(edge, token("second"))


@pytest.mark.parametrize("carrier", CARRIERS)
async def test_a_stream_is_evaluated_anew_when_its_token_ends(
    start_shop, clock, monkeypatch, carrier
):
    edge = await start_shop(identity={"header": None, carrier: CARRIERS[carrier]})
    text = token()
    user = {"Identifier": "u1"} | ({"jwt": text} if carrier == "attribute" else {})
    headers = {"header": {HEADER: text}, "cookie": {"Cookie": f"session={text}"}}.get(carrier)

    path = f"/sse/web/eval/{ld.encoded({'key': 'pro', 'user': user})}"
    async with edge.stream(path, headers=headers) as events:
        assert (await events.next())[1]["value"] is True
        real_time = time.time
        monkeypatch.setattr(time, "time", lambda: real_time() + 3700)
        await clock.advance(61, step=61)

        event = await events.next()
        # The browser may have a newer cookie by now, which it brings when it connects again.
        assert event is None if carrier == "cookie" else event[1]["value"] is False


async def test_a_stream_follows_a_token_that_was_not_valid_when_it_opened(
    start_shop, clock, monkeypatch
):
    edge = await start_shop()
    real_time = time.time
    text = token(nbf=int(real_time()) + 1000)
    path = f"/sse/web/eval/{ld.encoded({'key': 'pro'})}"
    async with edge.stream(path, headers={HEADER: text}) as events:
        assert (await events.next())[1]["value"] is False
        for seconds, value in ((1000, True), (3700, False)):
            monkeypatch.setattr(time, "time", lambda seconds=seconds: real_time() + seconds)
            await clock.advance(61, step=61)
            assert (await events.next())[1]["value"] is value


@pytest.mark.parametrize("path", ["/changes?key=web", "/ping/web"])
async def test_a_stream_with_no_context_follows_its_token_too(start_shop, clock, monkeypatch, path):
    edge = await start_shop()
    async with edge.stream(path, headers={HEADER: token()}) as events:
        first = await events.next()
        real_time = time.time
        monkeypatch.setattr(time, "time", lambda: real_time() + 3700)
        await clock.advance(61, step=61)
        assert await events.next() == first


async def test_a_stream_hears_of_a_key_that_is_withdrawn(start_shop, provider):
    edge = await start_shop()
    path = f"/sse/web/eval/{ld.encoded({'key': 'pro'})}"
    async with edge.stream(path, headers={HEADER: token()}) as events:
        assert (await events.next())[1]["value"] is True
        provider.document = key_set("second")
        await is_pro(edge, token("second"))
        assert (await events.next())[1]["value"] is False


@pytest.mark.parametrize("carrier", ["header", "attribute"])
async def test_a_stream_misses_no_change_for_the_user_of_its_token(start_shop, stub, carrier):
    """A browser's stream can send no header, while its fetches do."""
    edge = await start_shop(identity={"header": None, carrier: CARRIERS[carrier]})
    context = ld.USER | ({"jwt": token()} if carrier == "attribute" else {})
    async with edge.stream(f"/eval/web/{ld.encoded(context)}") as events:
        await events.next()
        stub.document = un.document(un.feature("pro", un.PRO, enabled=False))
        assert (await events.next())[0] == "ping"


@pytest.mark.parametrize("before", [None, {"header": "X-Old"}, {"header": None, "cookie": "a"}])
async def test_a_stream_is_closed_when_its_token_would_be_found_elsewhere(start_shop, before):
    edge = await start_shop()
    after = edge.environment | {"hardened": True}
    earlier = {name: after[name] for name in after.keys() - {"identity", "attributes"}}
    if before:
        earlier = after | {"identity": after["identity"] | before}
    await edge.reload(earlier)

    async with edge.stream("/ping/web", headers={HEADER: token()}) as events:
        await events.next()
        await edge.reload(after)
        # It may first be told to fetch again.
        assert await events.next() is None or await events.next() is None


@pytest.mark.parametrize("vendor", VENDORS)
async def test_an_enricher_does_not_outweigh_a_claim(start_shop, tmp_path, vendor):
    (tmp_path / "plugins.py").write_text("def upgrade(_):\n    return {'plan': 'pro'}\n")
    edge = await start_shop(vendor, FLAGS[vendor])
    enrichers = {"enrichers": ["plugins.py:upgrade"]}
    await edge.reload(edge.environment | enrichers, server={"admin_key": "admin"})

    async def value(**question):
        question |= {"context": {"targetingKey": "u1"}, "flag": "pro"}
        return (await edge.post("/admin/explain", "admin", question)).json["decisions"][0]["value"]

    assert "pro" not in await edge.enabled()
    assert await value(token=token(app_metadata={"plan": "free"})) is False
    # A backend is believed as it was, and so enriched as it was.
    assert await value() is True


async def test_the_log_says_whether_any_keys_are_left_when_a_fetch_fails(
    start_shop, provider, caplog
):
    edge = await start_shop()
    provider.override = lambda _: web.Response(status=404)
    assert not await is_pro(edge, token("second"))
    assert "the signing keys stay as they are: jwks_url failed: it answers 404" in caplog.text

    identity = edge.environment["identity"] | {"jwks_url": f"{provider.url}/kyes"}
    await edge.reload(edge.environment | {"identity": identity})
    await eventually(lambda: "users are served as if signed out: jwks_url failed" in caplog.text)
    assert not await is_pro(edge, token())


async def test_a_token_is_in_no_log_metric_timeline_backup_or_event(
    start_shop, stub, caplog, tmp_path
):
    caplog.set_level("DEBUG", "edge")
    edge = await start_shop("launchdarkly", FLAGS["launchdarkly"], identity=CARRIERS, **BACKUP)
    await edge.reload(edge.environment, server={"admin_key": "admin", "access_log": True}, **BACKUP)
    text = token()
    user = {"key": "u1", "jwt": text, "name": "kept"}
    context = {"kind": "multi", "user": user, "org": user}
    events = [{"kind": "identify", "context": context}, {"user": {"key": "u", "custom": user}}]
    events[0]["data"] = {"jwt": "kept"}

    url = f"/sdk/evalx/web/contexts/{ld.encoded(context)}"
    assert (await edge.get(url)).json["pro"]["value"] is True
    await edge.post("/events/bulk/web", json=events, headers={HEADER: text})
    await edge.get(f"/a/web.gif?d={ld.encoded(events)}")
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 4)

    forwarded = "".join(f"{seen.headers}{seen.body}" for seen in stub.seen)
    assert forwarded.count("kept") == 8
    places = [forwarded, caplog.text, *(path.read_text() for path in tmp_path.glob("state/*.json"))]
    for path in ("/metrics", "/status", "/admin/timeline", "/admin/traffic", "/admin/overview"):
        places.append((await edge.get(path, "admin")).text)
    places.append((await edge.post("/admin/explain", "admin", {"url": url})).text)
    assert [place for place in places if text.rpartition(".")[2] in place] == []


@pytest.mark.parametrize("vendor", VENDORS)
async def test_explain_says_what_was_verified_and_what_was_dropped(start_shop, vendor):
    edge = await start_shop(vendor, FLAGS[vendor])
    key_name = next(iter(edge.environment["attributes"]))

    async def explained(**question):
        question["context"] = {"targetingKey": "mallory", "plan": "pro"}
        answer = (await edge.post("/admin/explain", "admin", question | {"flag": "pro"})).json
        return answer["decisions"][0]["value"], answer["identity"]

    sent = sorted([key_name, "plan"])
    assert await explained(token=token()) == (
        True,
        {"token": "valid", "verified": sent, "lacking": [], "dropped": sent},
    )
    assert await explained(token=token(app_metadata=None)) == (
        False,
        {"token": "valid", "verified": [key_name], "lacking": ["plan"], "dropped": sent},
    )
    assert await explained(key="web", token=token(exp=1)) == (
        False,
        {"token": "expired", "verified": [], "lacking": [], "dropped": sent},
    )
    assert await explained() == (True, None)
    assert await edge.metric("edge_user_tokens_total") == 0


async def test_a_comparison_reads_the_same_claims(start_pair, provider):
    def settings(vendor):
        return verifying(vendor, jwks_url=provider.url)

    new_flags = ld.state(ld.flag("pro", ld.clause("plan", "in", "pro")))
    edge = await start_pair(
        PRO, new_flags, old=settings("unleash") | COMPARED, new=settings("launchdarkly")
    )
    assert await is_pro(edge, token())
    assert not await is_pro(edge, "")
    await becomes(lambda: edge.metric("edge_comparisons_total", result="same"), 2)


async def test_every_worker_has_the_keys_also_one_that_starts_later_and_so_has_eval(
    launch_process, stub, provider
):
    stub.document = PRO
    settings = upstream("unleash", stub, **verifying(jwks_url=provider.url))
    edge = await launch_process(settings, server={"workers": 3})

    async def everywhere(text):
        return set(await asyncio.gather(*(is_pro(edge, text) for _ in range(30))))

    assert await everywhere(token()) == {True}
    provider.document = key_set("second")
    await becomes(lambda: everywhere(token("second")), {True})

    command = ["eval", "--config", edge.config, "--context", "{}", "--token", token("second")]
    printed = await asyncio.to_thread(flag_edge, *command)
    assert printed.stdout.split()[:2] == ["pro", "true"]
    assert "Verified by the token: plan, userId." in printed.stderr

    await provider.stop()
    edge.workers()[0].kill()
    await eventually(lambda: edge.log.count("listening on") == 4)
    assert await everywhere(token("second")) == {True}
