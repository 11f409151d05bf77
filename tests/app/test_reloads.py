"""A new config for an instance that is running."""

import asyncio
import os
import ssl
import sys
from types import SimpleNamespace

import pytest
import trustme
from aiohttp import web

from edge.app.worker import Worker
from edge.config.identity import backup_name_of
from edge.config.model import Change, Config, EnvironmentSettings
from edge.config.reload import plan_reload
from edge.environment.usage import AppCounts, FlagCount, Usage
from edge.errors import ConfigError
from tests.support import launchdarkly as ld
from tests.support.fixtures import Caller, environment
from tests.support.stub import hydration
from tests.support.tokens import TokenServer, validating
from tests.support.tools import PATIENCE, becomes, eventually
from tests.support.unleash import PRO, document, feature, report
from tests.support.vendors import VENDORS, flags_on, upstream

WEB = "*:development.web"
NO_KEYS = {"frontend_keys": [], "mobile_keys": [], "backend_keys": []}
EVERYONE_IS_PRO = {"plan": {"value": "pro"}}


@pytest.fixture
async def refusing(new_stub):
    stub = await new_stub()
    stub.fail_with(401)
    return stub


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_new_environment_that_fails_leaves_the_instance_ready(
    start, stub, refusing, vendor
):
    stub.document = flags_on("unleash", "a")
    main = upstream("unleash", stub)
    added = upstream(vendor, refusing, name="new", **NO_KEYS | {"frontend_keys": ["new"]})
    edge = await start(main)

    # A second reload must not take the instance for one that is not ready yet.
    for poll_interval in (0.05, 0.06):
        await edge.reload(main, added | {"poll_interval": poll_interval})
        await eventually(lambda: edge.error("new"))
        for path in ("/ready", "/internal-backstage/ready", "/proxy/health"):
            assert await edge.code(path) == 200

    assert [await edge.enabled(key=key) for key in ("web", "new")] == [["a"], 503]
    assert (await edge.status("new"))["source"] == "none"
    assert await edge.metric("edge_source", environment="new", source="none") == 1


async def test_a_reload_does_not_make_an_instance_ready_either(start, refusing):
    edge = await start(upstream("unleash", refusing), ready=False)
    await edge.reload(upstream("unleash", refusing, poll_interval=0.06))
    assert await edge.code("/ready") == 503


async def test_another_vendor_under_the_same_name_leaves_it_ready(start, stub, refusing):
    edge = await start(upstream("unleash", stub))
    await edge.reload(upstream("launchdarkly", refusing))
    assert [await edge.code("/ready"), await edge.enabled()] == [200, 503]


@pytest.mark.parametrize("setting", ["token", "url"])
async def test_a_mistyped_source_does_not_fail_readiness_later(start, stub, refusing, setting):
    settings = upstream("unleash", stub, max_age=0.2)
    edge = await start(settings)
    stub.override = lambda seen: (
        web.Response(status=401) if "typo" in seen.headers["Authorization"] else None
    )
    mistyped = {"token": "*:development.typo", "url": refusing.url}
    await edge.reload(settings | {setting: mistyped[setting]})

    while (await edge.status())["age_seconds"] < 0.3:
        await asyncio.sleep(0.02)
    assert await edge.code("/ready") == 200


async def test_a_plugin_that_blocks_on_import_fails_only_its_reload(start, stub, tmp_path, clock):
    edge = await start(upstream("unleash", stub))
    # Opening a pipe blocks until its other end is opened too.
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / "blocking.py").write_text(f"open({str(pipe)!r}).read()")

    settings = upstream("unleash", stub, enrichers=["blocking.py:enrich"])
    reloading = asyncio.create_task(edge.reload(settings))
    with await asyncio.to_thread(pipe.open, "w"):
        await clock.advance(31)
        with pytest.raises(ConfigError, match="must not block"):
            await asyncio.wait_for(reloading, PATIENCE)

        await edge.reload(upstream("unleash", stub, frontend_keys=["new"]))
        assert [await edge.enabled(key=key) for key in ("web", "new")] == [401, []]


async def test_a_new_maximum_age_counts_once_it_has_been_met(start, stub):
    edge = await start(upstream("unleash", stub))
    stub.fail_with(500)
    await eventually(edge.error)
    while (await edge.status())["age_seconds"] < 0.3:
        await asyncio.sleep(0.02)
    await edge.reload(upstream("unleash", stub, max_age=0.2))
    assert await edge.code("/ready") == 200

    polls = await edge.metric("edge_syncs_total", result="unchanged")
    stub.override = None
    while await edge.metric("edge_syncs_total", result="unchanged") == polls:
        await asyncio.sleep(0.02)
    stub.fail_with(500)
    await becomes(lambda: edge.code("/ready"), 503)


@pytest.fixture
def pro_flag(stub):
    stub.document = document(feature("pro", PRO))
    validating(stub, {WEB: ("frontend", ["*"])})
    return lambda **more: upstream("unleash", stub, validate_tokens=True, **more)


@pytest.mark.parametrize("key", ["web", WEB])
@pytest.mark.parametrize(
    "change",
    [{"attributes": EVERYONE_IS_PRO}, {"enrichers": ["plugin.py:pro"], "poll_interval": 0.06}],
)
async def test_streams_stay_open_and_hear_of_new_results(start, pro_flag, tmp_path, key, change):
    (tmp_path / "plugin.py").write_text("def pro(context):\n    return {'plan': 'pro'}")
    edge = await start(pro_flag())
    data = ld.encoded({"key": "pro", "user": {"Identifier": "u1"}})
    async with (
        edge.stream("/changes", key) as ofrep,
        edge.stream(f"/ping/{key}") as launchdarkly,
        edge.stream(f"/sse/{key}/eval/{data}") as configcat,
    ):
        await ofrep.next()
        await launchdarkly.next()
        assert (await configcat.next())[1]["value"] is False

        await edge.reload(pro_flag(**change))
        assert await ofrep.next() == (None, {"type": "refetchEvaluation"})
        assert await launchdarkly.next() == ("ping", None)
        assert (await configcat.next())[1]["value"] is True
    assert await edge.enabled(key=key) == ["pro"]


async def test_new_trusted_proxies_make_clients_fetch_again(start, pro_flag):
    edge = await start(pro_flag())
    async with edge.stream("/changes", "web") as events:
        await events.next()
        await edge.reload(pro_flag(), server={"trusted_proxies": ["127.0.0.1"]})
        assert await events.next()


async def test_a_stream_ends_when_its_key_or_context_loses_access(start, pro_flag, caplog):
    edge = await start(pro_flag(frontend_keys=["web", "narrowed", "removed"]))
    async with (
        edge.stream("/changes", "narrowed") as narrowed,
        edge.stream("/changes", "removed") as removed,
        edge.stream("/sse/web/eval-all") as unsigned,
    ):
        streams = (narrowed, removed, unsigned)
        assert all([await stream.next() for stream in streams])
        keys = ["web", {"key": "narrowed", "flags": ["other"]}]
        await edge.reload(
            pro_flag(frontend_keys=keys, secure_mode=True, attributes=EVERYONE_IS_PRO)
        )
        assert [await stream.next() for stream in streams] == [None] * 3
    assert "Unhandled" not in caplog.text


async def test_settings_for_sdks_do_not_reconnect_the_upstream(start, stub):
    stub.greeting = lambda _: hydration(document(feature("pro", PRO)))
    edge = await start(upstream("unleash", stub))
    await edge.reload(
        upstream("unleash", stub, frontend_keys=["new"], attributes=EVERYONE_IS_PRO),
        limits={"streams": 5},
    )
    stub.push(hydration(document(feature("b", PRO))))
    await becomes(lambda: edge.enabled(key="new"), ["b"])
    assert len(stub.calls("/streaming")) == 1


async def test_an_upstream_that_was_left_gets_its_usage_and_no_more_calls(start, stub, new_stub):
    stub.greeting = lambda _: hydration(document(feature("a")))
    other = await new_stub(document(feature("b")))
    edge = await start(upstream("unleash", stub))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (3, 0)}))

    await edge.reload(upstream("unleash", other))
    await becomes(edge.enabled, ["b"])
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 3)
    await becomes(lambda: stub.streams, [])
    assert (len(stub.calls("/bulk")), other.calls("/bulk")) == (1, [])


async def test_turning_usage_off_still_delivers_what_was_accepted(start, stub):
    edge = await start(upstream("unleash", stub))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (3, 0)}))
    await edge.reload(upstream("unleash", stub, forward_usage=False))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (5, 0)}))
    await edge.edge.stop()
    assert [row["yes"] for call in stub.calls("/bulk") for row in call.json["metrics"]] == [3]


async def test_a_new_strategy_takes_effect_in_an_outage(start, stub, tmp_path):
    plugin = tmp_path / "plugin.py"
    plugin.write_text("def passes(parameters, context):\n    return False")
    stub.document = document(feature("custom", {"name": "custom"}))
    settings = upstream("unleash", stub, strategies={"custom": "plugin.py:passes"})
    edge = await start(settings)
    await stub.stop()

    plugin.write_text(plugin.read_text().replace("False", "True"))
    await edge.reload(settings)
    assert await edge.enabled() == ["custom"]


@pytest.mark.parametrize(
    "fault",
    [
        {"enrichers": ["exits.py:f"]},
        {"enrichers": ["absent.py:f"]},
        {"upstream": {"ca_file": "absent.pem"}},
    ],
)
async def test_a_reload_that_fails_changes_nothing(start, stub, tmp_path, fault):
    (tmp_path / "exits.py").write_text("raise SystemExit(3)")
    stub.document = document(feature("a"), feature("pro", PRO))
    edge = await start(upstream("unleash", stub))

    changed = upstream("unleash", stub, frontend_keys=["new"], attributes=EVERYONE_IS_PRO)
    added = upstream("unleash", stub, name="b", enrichers=fault.get("enrichers", []), **NO_KEYS)
    with pytest.raises(ConfigError):
        await edge.reload(changed, added, upstream=fault.get("upstream", {}))
    assert [await edge.enabled(key=key) for key in ("web", "new")] == [["a"], 401]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An importable plug-in, which takes its answer from a second module."""
    folder = tmp_path / "shop_rules"
    folder.mkdir()
    (folder / "__init__.py").write_text(
        "from . import plans\nloads = []\n"
        "def enrich(context):\n    from . import plans\n    return {'plan': plans.PLAN}"
    )
    (folder / "plans.py").write_text("PLAN = 'pre'")
    monkeypatch.syspath_prepend(tmp_path)
    yield folder
    for name in ("shop_rules", "shop_rules.plans"):
        sys.modules.pop(name, None)


async def test_a_plugin_module_is_imported_anew_only_when_it_has_changed(start, pro_flag, package):
    settings = pro_flag(enrichers=["shop_rules:enrich"])
    edge = await start(settings)
    first_import = sys.modules["shop_rules"]
    await edge.reload(settings)
    assert sys.modules["shop_rules"] is first_import

    (package / "plans.py").write_text("PLAN = 'pro'")
    with pytest.raises(ConfigError):
        await edge.reload(pro_flag(enrichers=["shop_rules:enrich", "shop_rules:absent"]))
    assert await edge.enabled() == []

    await edge.reload(settings)
    assert await edge.enabled() == ["pro"]


async def test_a_plugin_that_exits_in_a_request_fails_alone(serve, tmp_path):
    (tmp_path / "plugin.py").write_text("def exits(context):\n    raise SystemExit(3)")
    edge = await serve(document(feature("a")), {"enrichers": ["plugin.py:exits"]})
    assert await edge.enabled() == ["a"]
    assert await edge.metric("edge_plugin_errors_total") == 1


async def test_a_renewed_client_certificate_is_used(start, new_stub, tmp_path):
    server_ca, old_ca, new_ca = trustme.CA(), trustme.CA(), trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    server_ca.issue_cert("127.0.0.1").configure_cert(context)
    new_ca.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    stub = await new_stub(document(feature("a")), context)

    def issue_from(ca):
        ca.issue_cert("edge").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")

    server_ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    issue_from(old_ca)
    settings = environment(url=stub.url.replace("http", "https"))
    files = {"ca_file": "ca.pem", "client_cert": "own.pem"}
    edge = await start(settings, upstream=files, ready=False)
    await eventually(edge.error)

    issue_from(new_ca)
    await edge.reload(settings, upstream=files)
    await becomes(edge.enabled, ["a"])


async def test_a_post_under_way_outlasts_a_reload(start, stub):
    may_answer = asyncio.Event()

    async def slowly():
        await may_answer.wait()
        return web.Response(status=202)

    stub.override = lambda seen: slowly() if seen.method == "POST" else None
    edge = await start(upstream("unleash", stub, usage_interval=0.02))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (3, 0)}))
    await eventually(lambda: stub.calls("/bulk"))

    await edge.reload(upstream("unleash", stub, usage_interval=0.02, token="*:development.new"))
    await becomes(lambda: stub.seen[-1].headers["Authorization"], "*:development.new")
    may_answer.set()
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 3)
    assert len(stub.calls("/bulk")) == 1


async def test_addresses_and_turning_tls_on_wait_for_a_restart(start, stub, session, caplog):
    edge = await start(upstream("unleash", stub))
    await edge.reload(upstream("unleash", stub), server={"ops_port": 0, "tls_cert": "absent.pem"})
    assert "server.ops_port and server.tls_cert will change only with a restart" in caplog.text
    assert await Caller(session, edge.url).code("/metrics") == 200


async def test_a_worker_may_ask_about_an_environment_that_has_just_gone(start, stub):
    sync = (await start(environment(url=stub.url))).edge.sync
    count = AppCounts("web", 0, {"a": FlagCount(yes=1)})
    await sync.report_usage("gone", Usage([count]), is_hardened=False)
    assert await sync.refresh("gone") is False
    assert await sync.goals("gone", "web") is None


async def test_usage_metrics_go_with_their_flag_or_environment(start, stub):
    stub.document = document(feature("a"), feature("b"))
    edge = await start(environment(url=stub.url))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 2), "b": (4, 8)}))
    assert await edge.metric("edge_flag_usage_total") == 15

    stub.document = document(feature("a"))
    await becomes(lambda: edge.metric("edge_flag_usage_total"), 3)
    await edge.reload(environment(url=stub.url, name="other"))
    assert await edge.metric("edge_flag_usage_total") is None


async def test_a_token_that_was_being_checked_while_its_upstream_changed_is_not_let_in(
    start, stub, new_stub
):
    TokenServer(stub, {WEB: ("frontend", ["*"])})
    edge = await start(environment(url=stub.url, validate_tokens=True))
    [old_tokens] = edge.edge.sync.token_desk.tokens.values()
    assert await old_tokens.scope_of(WEB) is not None

    is_checked, may_return = asyncio.Event(), asyncio.Event()

    async def slow_scope_of(token, scope_of=old_tokens.scope_of):
        scope = await scope_of(token)
        is_checked.set()
        await may_return.wait()
        return scope

    old_tokens.scope_of = slow_scope_of
    request = asyncio.create_task(edge.enabled(key=WEB))
    await is_checked.wait()
    await edge.reload(environment(url=(await new_stub(document())).url, validate_tokens=True))
    may_return.set()
    assert await request == 503


@pytest.mark.parametrize(
    "plugin", [{"strategies": {"s": "module:function"}}, {"enrichers": ("module:function",)}]
)
def test_adding_or_removing_a_plugin_makes_clients_fetch_again(plugin):
    without, with_plugin = (
        Config(environments=(EnvironmentSettings(name="main", vendor="unleash", **settings),))
        for settings in ({}, plugin)
    )

    def refetches(old, new):
        return Change.REFETCH in plan_reload(old, new).continuations["main"].needs

    assert refetches(without, with_plugin)
    assert refetches(with_plugin, without)
    assert not refetches(without, without)


@pytest.mark.parametrize(
    "changed",
    [
        {"secure_mode": True},
        {"borrow": {"from": "other", "flags": ["a"]}},
        {"compare_with": "other", "compare_share": 0.5},
        {"toggles_like_unleash": True},
        {"max_age": 60, "webhook_secret": "s", "usage_interval": 9, "forward_usage": False},
    ],
    ids=lambda changed: next(iter(changed)),
)
async def test_a_setting_that_is_not_about_the_upstream_leaves_its_stream_alone(
    start, stub, new_stub, changed
):
    stub.greeting = lambda _: ld.put(flags_on("launchdarkly", "a"))
    other = upstream("unleash", await new_stub(document()), name="other", **NO_KEYS)
    edge = await start(upstream("launchdarkly", stub), other)
    await edge.reload(upstream("launchdarkly", stub, **changed), other)

    # A connection made anew would be a second call, and would lose this change.
    stub.push(ld.put(flags_on("launchdarkly", "a", "b")))
    await becomes(lambda: edge.metric("edge_flags", environment="main"), 2)
    assert len(stub.calls("/all")) == 1


async def test_a_lower_max_age_does_not_end_readiness_before_the_next_sync(start, stub):
    edge = await start(upstream("unleash", stub, poll_interval=999))
    await edge.reload(upstream("unleash", stub, poll_interval=999, max_age=1e-6))
    assert await edge.code("/ready") == 200

    await edge.post("/api/web/refresh")
    assert await edge.code("/ready") == 503


async def test_a_new_mimic_is_followed_by_replies_status_streams_and_the_sync(start, stub):
    stub.document = flags_on("unleash", "a")
    settings = upstream("unleash", stub, more_tokens=["shop:development.refused"])
    stub.override = lambda seen: (
        web.Response(status=401) if "refused" in seen.headers.get("Authorization", "") else None
    )
    edge = await start(settings, ready=False)
    await eventually(edge.error)

    await edge.reload(settings, server={"mimic": "unleash-edge"})
    await becomes(edge.enabled, ["a"])
    assert await edge.enabled(key="unknown") == 403

    async with edge.stream("/changes", "web") as events:
        await events.next()
        await edge.reload(settings, server={"mimic": "configcat-proxy"})
        assert await events.next()
    assert "sdks" in (await edge.get("/status")).json
    assert await edge.enabled(key="unknown") == 401


def test_tokens_for_several_projects_never_share_a_backup():
    names = {
        backup_name_of(EnvironmentSettings(name="main", vendor="unleash", token=token))
        for token in ("[]:development.one", "[]:development.other")
    }
    assert len(names) == 2


async def test_a_file_that_is_missing_fails_the_reload_and_not_a_later_call(start, stub):
    edge = await start(environment(url=stub.url))
    with pytest.raises(ConfigError, match="ca_file"):
        await edge.reload(environment(url=stub.url), upstream={"ca_file": "missing.pem"})


async def test_a_revocation_empties_what_the_process_remembers_of_tokens(start, stub):
    TokenServer(stub, {WEB: ("frontend", ["*"])})
    edge = (await start(environment(url=stub.url, validate_tokens=True))).edge
    await edge.state.keys.access_for(WEB)
    assert WEB in edge.state.keys.known
    edge._forget_tokens()
    assert WEB not in edge.state.keys.known


async def test_a_revocation_is_passed_to_every_worker_at_once(start, stub):
    edge = (await start(environment(url=stub.url))).edge
    worker = Worker(edge.state.services)
    worker._process, worker._has_started = edge, True
    calls = []
    handle = SimpleNamespace(begin_call=calls.append)
    edge.workers._workers = [handle]
    edge._forget_tokens()
    edge.workers._workers = set()

    edge.state.keys.known[WEB] = edge.state.keys.listed["web"]
    [method] = calls
    await method(worker)
    assert WEB not in edge.state.keys.known


async def test_a_ca_that_changes_during_a_reload_is_taken_up_by_the_next(
    start, new_stub, tmp_path, monkeypatch
):
    right_ca = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    right_ca.issue_cert("127.0.0.1").configure_cert(context)
    stub = await new_stub(document(feature("a")), context)
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    settings = environment(url=stub.url.replace("http", "https"))
    edge = await start(settings, upstream={"ca_file": "ca.pem"}, ready=False)
    await eventually(edge.error)

    with monkeypatch.context() as patched:
        patched.setattr(
            "edge.app.main_process.check_resources",
            lambda _: right_ca.cert_pem.write_to_path(tmp_path / "ca.pem"),
        )
        await edge.reload(settings, upstream={"ca_file": "ca.pem"})
    await edge.reload(settings, upstream={"ca_file": "ca.pem"})
    await becomes(edge.enabled, ["a"])


async def test_what_is_known_of_tokens_outlasts_a_refusal_of_our_own_and_a_reload(start, stub):
    first, second, web_token = "a:development.own", "b:development.own", "c:development.web"
    tokens = {first: ("client", ["a"]), second: ("client", ["b"]), web_token: ("frontend", ["c"])}
    unleash = TokenServer(stub, tokens)
    settings = environment(
        url=stub.url, sync="poll", validate_tokens=True, token=first, more_tokens=[second]
    )
    edge = await start(settings, server={"mimic": "unleash-edge"})
    assert await edge.code("/api/frontend", web_token) == 200
    validator = edge.edge.sync.token_desk.tokens["main"].validator
    await eventually(lambda: validator._checker.last_confirmed)

    unleash.revoked.add(second)
    await eventually(edge.error)
    assert (await edge.status())["unsynced_projects"] == 1

    # After a leak, this token shows that a refusal is the upstream's own, and no gateway's.
    witness = validator._checker.last_confirmed
    await edge.reload(settings, server={"mimic": "unleash-edge"})
    assert validator._checker.last_confirmed == witness
