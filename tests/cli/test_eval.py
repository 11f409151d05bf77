"""`flag-edge eval` gives what a running instance gives, also in an outage."""

import asyncio
import json

import pytest

from tests.support.fixtures import TOKEN, Caller, environment
from tests.support.process import flag_edge, serving, toml
from tests.support.sdk_requests import FLAGS, NARROW_KEY, requests_of
from tests.support.tokens import TokenServer
from tests.support.tools import becomes, free_port
from tests.support.unleash import document, feature
from tests.support.vendors import VENDORS, upstream

pytestmark = pytest.mark.slow

WEB = "default:development.web"
REVOKED = "default:development.revoked"
PRO_USER = "/api/frontend?userId=u1&properties[plan]=pro"


async def run_eval(*arguments, variables=None):
    """In a thread, as the stub upstream needs the loop."""
    return await asyncio.to_thread(flag_edge, "eval", *arguments, variables=variables)


def shown_values(result):
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    return {name: found[name]["value"] for name in found if found[name]["reason"] != "HIDDEN"}


def write_config(folder, settings, **tables):
    path = folder / "edge.toml"
    path.write_text(toml({"environments": [settings], **tables}))
    return path


@pytest.mark.parametrize("vendor", VENDORS)
async def test_every_api_on_every_vendor(start, stub, tmp_path, vendor):
    stub.document = FLAGS[vendor]
    settings = upstream(vendor, stub, **NARROW_KEY)
    edge = await start(settings)
    config = write_config(tmp_path, settings)

    for number in range(4):
        request = requests_of(f"u{number}", plan="pro")[number]
        result = await run_eval("--config", config, "--json", *request.as_options())

        assert shown_values(result) == await request.values(edge)
        assert shown_values(result)["pro"] is True
        assert json.loads(result.stdout)["secret"]["reason"] == "HIDDEN"


async def test_in_an_outage_the_backup_gives_the_flags_and_the_verdicts(start, stub, tmp_path):
    stub.document = document(feature("ours", project="default"), feature("theirs", project="other"))
    unleash = TokenServer(stub, dict.fromkeys([WEB, REVOKED], ("frontend", ["default"])))
    settings = environment(url=stub.url, validate_tokens=True, token_recheck_interval=0.05)
    backup = {"directory": "state"}
    edge = await start(settings, backup=backup)
    for token in (WEB, REVOKED):
        assert await edge.enabled(key=token) == ["ours"]
    unleash.revoked.add(REVOKED)
    await becomes(lambda: edge.enabled(key=REVOKED), 401)
    await edge.edge.stop()
    await stub.stop()

    (stored,) = tmp_path.glob("state/*.json")
    before = stored.read_bytes()
    asked = ["--config", write_config(tmp_path, settings, backup=backup), "--url", PRO_USER]
    good = await run_eval(*asked, "--key", WEB, "--json")
    revoked = await run_eval(*asked, "--key", REVOKED)
    new = await run_eval(*asked, "--key", "default:development.new")

    assert shown_values(good) == {"ours": True}
    assert "using the backup, which is" in good.stderr
    assert "revoked in Unleash" in revoked.stderr
    assert "cannot check this token, and no backup has it" in new.stderr
    assert (revoked.returncode, new.returncode) == (1, 1)
    assert stored.read_bytes() == before


async def test_in_an_outage_with_no_backup_it_names_the_cause(stub, tmp_path):
    stub.fail_with(503)
    config = write_config(tmp_path, environment(url=stub.url))
    result = await run_eval("--config", config, "--context", "{}")

    assert (result.returncode, result.stdout) == (1, "")
    assert "503" in result.stderr


def variables_of(tool, url):
    """With the vendor, and the key that its browsers send."""
    if tool == "unleash-edge":
        return "unleash", WEB, {"UPSTREAM_URL": url, "TOKENS": TOKEN, "INTERFACE": "127.0.0.1"}
    if tool == "unleash-proxy":
        variables = {"UNLEASH_URL": f"{url}/api", "UNLEASH_API_TOKEN": TOKEN}
        return "unleash", "web", variables | {"UNLEASH_PROXY_CLIENT_KEYS": "web"}
    if tool == "ld-relay":
        variables = dict.fromkeys(["STREAM_URI", "BASE_URI", "CLIENT_SIDE_BASE_URI"], url)
        return "launchdarkly", "web", variables | {"LD_ENV_a": "sdk", "LD_CLIENT_SIDE_ID_a": "web"}
    variables = {"CONFIGCAT_SDKS": '{"web": "sdk-key"}', "CONFIGCAT_WEB_BASE_URL": url}
    return "configcat", "web", variables


@pytest.mark.parametrize("tool", ["unleash-edge", "unleash-proxy", "ld-relay", "configcat-proxy"])
async def test_eval_and_the_console_work_after_a_move_by_variables(stub, session, tmp_path, tool):
    vendor, key, variables = variables_of(tool, stub.url)
    variables["EDGE_ADMIN_KEY"] = "the-admin-key"
    stub.document = FLAGS[vendor]
    TokenServer(stub, {WEB: ("frontend", ["*"])})

    result = await run_eval("--json", "--key", key, "--url", PRO_USER, "pro", variables=variables)
    assert shown_values(result) == {"pro": True}

    port = ops_port = variables["PORT"] = free_port()
    if vendor == "configcat":
        ops_port = variables["CONFIGCAT_DIAG_PORT"] = free_port()
        variables["CONFIGCAT_HTTP_PORT"] = variables.pop("PORT")

    with serving(tmp_path / "log", "serve", "--host", "127.0.0.1", variables=variables) as process:
        sdk = Caller(session, f"http://127.0.0.1:{port}")
        operator = Caller(session, f"http://127.0.0.1:{ops_port}")
        await becomes(lambda: sdk.code("/api/frontend", key), 200)
        question = {"key": key, "url": PRO_USER, "flag": "pro"}
        answer = await operator.post("/admin/explain", "the-admin-key", question)

        assert answer.json["decisions"][0]["value"] is True
        assert await operator.code("/console") == 200
        process.kill()
