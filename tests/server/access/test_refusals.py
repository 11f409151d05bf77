"""Who is being refused, and why: in the reply, the log, `/status`, the metrics and the console."""

import hashlib
import json
import logging

import pytest

from edge.refused_keys import MAX_KEPT
from edge.server import request_log
from edge.server.request_log import WARNINGS_PER_MINUTE
from tests.support import launchdarkly as ld
from tests.support.fixtures import environment
from tests.support.tokens import TokenServer
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature

ADMIN = {"admin_key": "admin"}
WEB = "*:development.web-secret"


def fingerprint(key):
    """As the docs tell people to work it out."""
    return hashlib.sha256(key.encode()).hexdigest()[:8]


async def refused_keys(edge):
    listed = (await edge.get("/admin/traffic", "admin")).json["refused_keys"]
    return {(entry["fingerprint"], entry["cause"]): entry["count"] for entry in listed}


@pytest.fixture
def unleash(stub):
    stub.document = document(feature("a"))
    return TokenServer(stub, {WEB: ("frontend", ["*"])})


@pytest.fixture
async def edge(start, stub, unleash):
    settings = environment(url=stub.url, validate_tokens=True, token_recheck_interval=0.05)
    return await start(settings, server=ADMIN)


@pytest.mark.parametrize("is_still_listed", [True, False])
async def test_a_revoked_token_shows_everywhere(edge, unleash, caplog, is_still_listed):
    assert await edge.enabled(key=WEB) == ["a"]
    assert (await edge.status())["revoked_tokens"] == 0

    unleash.revoked.add(WEB)
    if not is_still_listed:
        del unleash.tokens[WEB]
    await becomes(lambda: edge.enabled(key=WEB), 401)
    answer = await edge.get("/api/frontend", WEB)

    assert "revoked in Unleash; give the app a new one" in answer.text
    assert (await edge.status())["revoked_tokens"] == 1
    assert await edge.metric("edge_refused_keys_total", cause="revoked") == 2
    assert await refused_keys(edge) == {(fingerprint(WEB), "revoked"): 2}
    (line,) = [message for message in caplog.messages if "is refused" in message]
    assert line.startswith(f"main: key {fingerprint(WEB)} is refused on /api/frontend: this token")
    assert "web-secret" not in caplog.text


async def test_each_cause_is_counted_apart(edge, stub):
    await edge.get("/api/frontend")
    await edge.get("/api/frontend", "not-a-token")
    await edge.get("/api/frontend", "*:development.mistyped")
    await edge.get("/api/client/features", "web")
    await stub.stop()
    await edge.get("/api/frontend", "*:development.new")

    expected = {
        ("", "missing"): 1,
        (fingerprint("not-a-token"), "unknown"): 1,
        (fingerprint("*:development.mistyped"), "rejected"): 1,
        (fingerprint("web"), "wrong_kind"): 1,
        (fingerprint("*:development.new"), "unchecked"): 1,
    }
    assert await refused_keys(edge) == expected
    for _, cause in expected:
        assert await edge.metric("edge_refused_keys_total", cause=cause) == 1
    assert (await edge.status())["revoked_tokens"] == 0


async def test_made_up_keys_fill_neither_the_log_nor_the_list(edge, caplog, monkeypatch):
    class StoppedClock:
        monotonic = time = staticmethod(lambda: 0)

    monkeypatch.setattr(request_log, "time", StoppedClock)
    for _ in range(2):
        await edge.get("/api/frontend", "an-old-app")
    for number in range(2 * MAX_KEPT):
        await edge.get("/api/frontend", f"made-up-{number}")

    listed = await refused_keys(edge)
    assert len(listed) == MAX_KEPT
    assert listed[fingerprint("an-old-app"), "unknown"] == 2
    assert sum("is refused" in line for line in caplog.messages) == WARNINGS_PER_MINUTE


async def test_the_access_log_is_off_until_a_reload_turns_it_on(start, stub, caplog):
    caplog.set_level(logging.INFO, logger="edge.access")
    edge = await start(environment(url=stub.url))
    await edge.enabled()
    assert caplog.messages == []

    await edge.reload(environment(url=stub.url), server={"access_log": True})
    await edge.enabled()
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("log_format", ["text", "json"])
async def test_the_access_log_has_a_line_for_each_request_and_no_key_or_context(
    launch_process, stub, log_format
):
    server = {"access_log": True, "log_format": log_format, "log_level": "error"}
    edge = await launch_process(
        environment(url=stub.url, frontend_keys=["MARKER"]), server=server, ready=False
    )
    await edge.ready()

    context = ld.encoded({"key": "MARKER-user"})
    await edge.get("/api/frontend?userId=MARKER-user", "MARKER")
    await edge.get(f"/sdk/evalx/MARKER/contexts/{context}")
    await edge.get("/api/frontend", "MARKER-wrong")
    await edge.call("PUT", "/MARKER-path")
    await eventually(lambda: "unmatched" in edge.log)

    known = {"environment": "main", "key": fingerprint("MARKER")}
    refused = {"key": fingerprint("MARKER-wrong"), "refused": "unknown"}
    expected = [
        {"method": "GET", "route": "/api/frontend", "status": "200", **known},
        {"method": "GET", "route": "/sdk/evalx/{key}/contexts/{context}", "status": "200", **known},
        {"method": "GET", "route": "/api/frontend", "status": "401", **refused},
        {"method": "PUT", "route": "unmatched", "status": "404"},
    ]
    for line, wanted in zip(edge.log.splitlines()[-4:], expected, strict=True):
        if log_format == "json":
            entry = json.loads(line)
            assert {name: str(entry[name]) for name in wanted} == wanted
            line = entry["message"]
        fields = dict(pair.split("=") for pair in line.partition("request ")[2].split())
        assert float(fields.pop("ms")) >= 0
        assert fields == wanted
    assert "MARKER" not in edge.log
    assert context not in edge.log
