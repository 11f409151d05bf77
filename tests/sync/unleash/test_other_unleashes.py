"""Older Unleash servers, GitLab, and tokens of our own that do not cover everything."""

import pytest
from aiohttp import web

from tests.support.fixtures import TOKEN, environment
from tests.support.tokens import validating
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature, report, rollout

AS_EDGE = {"mimic": "unleash-edge"}
NO_KEYS = {"frontend_keys": [], "mobile_keys": [], "backend_keys": []}
SHOP, BLOG = "shop:development.good", "blog:development.revoked"
GITLAB = "/api/v4/feature_flags/unleash/42"


def delivered(stub, kind, path="/bulk"):
    return [entry for call in stub.calls(path) for entry in call.json[kind]]


async def test_a_server_that_does_not_name_a_tokens_environment(start, stub):
    def validate(seen):
        if seen.path.endswith("/edge/validate"):
            listed = [
                {"token": token, "type": "frontend", "projects": ["*"]}
                for token in seen.json["tokens"]
            ]
            return web.json_response({"tokens": listed})
        return None

    stub.document, stub.override = document(feature("a")), validate
    edge = await start(environment(url=stub.url, validate_tokens=True))
    assert await edge.enabled(key="*:development.web") == ["a"]
    assert await edge.enabled(key="*:production.web") == 401


async def test_a_server_with_only_the_old_bulk_route(start, stub):
    stub.override = lambda seen: web.Response(status=404) if seen.path.endswith("/bulk") else None
    edge = await start(environment(url=stub.url, usage_interval=0.05))
    for total in (1, 2):
        await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
        await becomes(lambda: edge.metric("edge_usage_total", result="sent"), total)
    assert len(delivered(stub, "metrics", "/edge/metrics")) == 2
    assert not any("Authorization" in call.headers for call in stub.calls("/edge/metrics"))


async def test_a_passing_404_does_not_turn_usage_to_the_old_route_for_good(start, stub):
    statuses = {"/api/client/metrics/bulk": 404, "/edge/metrics": 403}
    stub.override = lambda seen: (
        web.Response(status=statuses[seen.path]) if seen.path in statuses else None
    )
    edge = await start(environment(url=stub.url, usage_interval=0.05))
    await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
    await eventually(lambda: stub.calls("/edge/metrics"))
    del statuses["/api/client/metrics/bulk"]
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 1)


@pytest.fixture
def by_project(stub):
    """Each token gets its own project's flag. Those in the set that this gives are refused."""
    refused = {BLOG}

    def answer(seen):
        token = seen.headers.get("Authorization", "")
        if token in refused:
            return web.Response(status=401)
        if seen.path.endswith("/client/features"):
            projects = [name for name in ("blog", "shop") if token.startswith((name, "*"))]
            return web.json_response(
                document(*(feature(project, project=project) for project in projects))
            )
        return None

    stub.override = answer
    return refused


@pytest.mark.parametrize(
    ("tokens", "bad"),
    [
        ({"token": SHOP, "more_tokens": [BLOG]}, BLOG),
        ({"token": BLOG, "more_tokens": [SHOP]}, BLOG),
        ({"token": TOKEN, "spare_tokens": [BLOG, SHOP]}, TOKEN),
    ],
)
async def test_as_edge_it_serves_what_the_good_tokens_cover(
    start, stub, by_project, caplog, tokens, bad
):
    by_project.add(bad)
    edge = await start(environment(url=stub.url, usage_interval=0.05, **tokens), server=AS_EDGE)
    assert await edge.enabled() == ["shop"]
    assert f"without the token for {bad.partition('.')[0]}" in await eventually(edge.error)
    assert caplog.text.count("going on without") == 1
    assert await edge.metric("edge_syncs_total", result="refused") > 0

    await edge.post("/api/frontend/client/metrics", "web", report({"shop": (1, 0)}))
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 1)

    by_project.clear()
    await becomes(edge.enabled, ["blog", "shop"])
    await becomes(lambda: is_failing(edge), False)


async def is_failing(edge):
    return (await edge.status())["last_error"]["ongoing"]


async def test_a_backend_token_gets_no_part_of_its_rules(start, stub, by_project):
    refuse_or_list = stub.override
    validating(stub, {"blog:development.app": ("client", ["blog"])})
    validate = stub.override
    stub.override = lambda seen: validate(seen) if "validate" in seen.path else refuse_or_list(seen)

    settings = environment(url=stub.url, token=SHOP, more_tokens=[BLOG], validate_tokens=True)
    edge = await start(settings, server=AS_EDGE)
    assert await edge.code("/api/client/features", "blog:development.app") == 503


async def test_what_was_served_without_a_token_is_there_after_a_restart_in_an_outage(
    start, stub, by_project
):
    settings = environment(url=stub.url, token=BLOG, more_tokens=[SHOP])
    options = {"server": AS_EDGE, "backup": {"directory": "state"}}
    first = await start(settings, **options)
    await eventually(
        lambda: first.metric("edge_backup_operations_total", operation="write", result="ok")
    )

    await stub.stop()
    assert await (await start(settings, **options)).enabled() == ["shop"]


async def test_a_token_that_has_given_flags_keeps_them_when_it_is_refused(start, stub, by_project):
    by_project.clear()
    edge = await start(environment(url=stub.url, token=SHOP, more_tokens=[BLOG]), server=AS_EDGE)
    by_project.add(BLOG)
    await eventually(edge.error)
    assert await edge.enabled() == ["blog", "shop"]


async def test_a_refused_tokens_flags_outlast_a_reload_and_a_restart(start, stub, by_project):
    by_project.clear()
    settings = environment(url=stub.url, token=SHOP, more_tokens=[BLOG])
    options = {"server": AS_EDGE, "backup": {"directory": "state"}}
    edge = await start(settings, **options)
    await eventually(lambda: edge.metric("edge_backup_operations_total", operation="write"))

    async def goes_on_without_it(edge):
        return "going on without" in (await edge.error() or "")

    by_project.add(BLOG)
    await edge.reload(settings | {"refresh_interval": 1}, **options)
    await eventually(lambda: goes_on_without_it(edge))
    assert await edge.enabled() == ["blog", "shop"]

    restarted = await start(settings, **options)
    await eventually(lambda: goes_on_without_it(restarted))
    await becomes(restarted.enabled, ["blog", "shop"])


async def test_the_spares_flags_never_pass_for_all_the_flags(start, stub, by_project):
    by_project.add(TOKEN)
    app, web_key = "*:development.app", "blog:development.web"
    refuse_or_list = stub.override
    validating(stub, {app: ("client", ["*"]), web_key: ("frontend", ["blog"])})
    validate = stub.override
    stub.override = lambda seen: validate(seen) if "validate" in seen.path else refuse_or_list(seen)

    settings = environment(url=stub.url, spare_tokens=[SHOP], validate_tokens=True)
    options = {"server": AS_EDGE, "backup": {"directory": "state"}}
    first = await start(settings, **options)
    assert await first.code("/api/client/features", app) == 503
    assert await first.enabled(key=web_key) == []
    assert (await first.status())["unsynced_projects"] == 1
    await first.edge.stop()

    await stub.stop()
    second = await start(settings, **options)
    assert await second.enabled() == ["shop"]
    assert await second.code("/api/client/features", app) == 503


@pytest.mark.parametrize(
    ("server", "refused", "status"), [(AS_EDGE, (), 200), ({}, (), 503), (AS_EDGE, [SHOP], 503)]
)
async def test_an_environment_whose_token_is_refused(
    start, stub, by_project, server, refused, status
):
    by_project.update(refused)
    other = environment(url=stub.url, name="other", token=BLOG, **NO_KEYS)
    other["frontend_keys"] = ["others-web"]
    edge = await start(environment(url=stub.url, token=SHOP), other, server=server, ready=False)
    assert "401" in await eventually(lambda: edge.error("other"))
    await becomes(edge.enabled, 503 if refused else ["shop"])
    assert await edge.code("/ready") == status


async def test_our_own_mode_waits_for_every_token(start, stub, by_project):
    edge = await start(environment(url=stub.url, token=SHOP, more_tokens=[BLOG]), ready=False)
    await eventually(lambda: edge.metric("edge_syncs_total", result="unchanged"))
    await eventually(edge.error)
    assert await edge.code("/ready") == 503


@pytest.mark.parametrize("is_listed", [False, True])
async def test_a_key_for_a_project_that_is_not_synced_is_warned_of(start, stub, caplog, is_listed):
    key = "blog:development.web"
    validating(stub, {key: ("frontend", ["blog"])})
    keys = [key] if is_listed else []
    edge = await start(
        environment(url=stub.url, token=SHOP, validate_tokens=True, frontend_keys=keys)
    )

    for _ in range(2):
        assert await edge.enabled(key=key) == []
        edge.edge.state.keys.forget_tokens()
    assert (await edge.status())["unsynced_projects"] == 1
    assert await edge.metric("edge_unsynced_projects") == 1
    assert caplog.text.count("is for the project 'blog'") == 1


async def test_each_report_repeats_what_its_app_registered(start, stub):
    keys = [{"key": "server", "projects": ["shop"]}]
    edge = await start(environment(url=stub.url, usage_interval=0.05, backend_keys=keys))
    registration = {"appName": "api", "instanceId": "i", "strategies": ["own"], "sdkVersion": "s:1"}
    await edge.post("/api/client/register", "server", registration)
    [first] = await eventually(lambda: delivered(stub, "applications"))
    assert first["projects"] == ["shop"]

    await edge.post("/api/client/metrics", "server", report({}, app="api"))
    await becomes(lambda: delivered(stub, "applications"), [first, first])
    assert await edge.metric("edge_usage_total", result="sent") == 1

    [own] = await eventually(lambda: stub.calls("/api/client/register"))
    assert (own.json["appName"], own.headers["Authorization"]) == ("flag-edge", TOKEN)


@pytest.fixture
def gitlab(stub):
    """The routes and the checks of GitLab's lib/api/unleash.rb. GitLab itself cannot run here."""

    def answer(seen):
        routes = ("/client/features", "/client/register", "/client/metrics")
        if seen.path.removeprefix(GITLAB) not in routes:
            return web.Response(status=404)
        if seen.headers.get("Unleash-InstanceId") != "glffct-secret":
            return web.Response(status=401)
        flag = feature(f"in-{seen.headers['Unleash-AppName']}", rollout(100, group="default"))
        return web.json_response({"version": 1, "features": [flag]})

    stub.override = answer
    return stub.url + GITLAB


@pytest.mark.parametrize(
    ("settings", "upstream"),
    [
        ({"token": "glffct-secret", "app_name": "staging"}, {}),
        ({"token": "unused"}, {"instance_id": "glffct-secret", "app_name": "staging"}),
    ],
)
async def test_gitlab(start, stub, gitlab, settings, upstream):
    settings = environment(url=gitlab, usage_interval=0.05, validate_tokens=True, **settings)
    edge = await start(settings, upstream=upstream)
    assert await edge.enabled() == ["in-staging"]
    assert await edge.enabled(key="*:main.unlisted") == 401

    await edge.post("/api/frontend/client/metrics", "web", report({"in-staging": (2, 1)}))
    await edge.post("/api/client/register", "server", {"appName": "api"})
    await becomes(lambda: edge.metric("edge_usage_total", result="sent"), 4)
    [call] = stub.calls("/client/metrics")
    assert call.json["bucket"]["toggles"] == {"in-staging": {"yes": 2, "no": 1, "variants": {}}}
    assert all(seen.path.startswith(f"{GITLAB}/client/") for seen in stub.seen)


async def test_two_gitlab_environments_do_not_share_a_backup(start, stub, gitlab):
    def options(app_name):
        return {"upstream": {"app_name": app_name}, "backup": {"directory": "state"}}

    settings = environment(url=gitlab, token="glffct-secret")
    for app_name in ("staging", "production"):
        edge = await start(settings, **options(app_name))
        await eventually(
            lambda edge=edge: edge.metric("edge_backup_operations_total", operation="write")
        )

    await stub.stop()
    assert await (await start(settings, **options("staging"))).enabled() == ["in-staging"]


async def test_a_reload_to_another_gitlab_environment_saves_no_flags_under_its_name(
    start, stub, gitlab
):
    settings = environment(url=gitlab, token="glffct-secret")
    edge = await start(settings, upstream={"app_name": "staging"})
    await stub.stop()
    await edge.reload(settings, upstream={"app_name": "production"})
    assert edge.edge.sync._syncs["main"].flags.state.parts() is None
