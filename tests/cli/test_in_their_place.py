"""The command lines, keys and probes that the replaced tools' charts and users have."""

import asyncio
import json
import subprocess
import sys

import pytest
import trustme
from click.testing import CliRunner

from edge.app import Edge
from edge.cli import instances
from edge.cli.commands import commands
from edge.cli.other_names import own_arguments
from edge.config.foreign.unleash_edge import EDGE, OFFLINE
from edge.config.foreign.unleash_proxy import PROXY
from tests.support.fixtures import Caller
from tests.support.process import flag_edge, only, serving
from tests.support.tools import eventually, free_port
from tests.support.unleash import document, feature, rollout

FLAGS = document(feature("a", project="default"), feature("b", project="other"))
RULES = "/api/client/features"

# Flags of Edge 19 and 20 that few set-ups have, or that only one of the two has.
EDGE_FLAGS = [
    "edge --strict",
    "edge --dynamic",
    "edge --consumption --delta-diff",
    "--client-id c edge --hostname h --ec2-instance-id i",
    "-b /base --otel-collector-url http://127.0.0.1:1 edge",
    "edge --s3-bucket-name b --s3-force-path-style",
    "edge --redis-mode cluster --redis-url redis://a:1 --redis-url redis://b:2",
    "edge --markdown-help",
]


@pytest.fixture
async def as_tool(session, stub, tmp_path):
    stub.document = FLAGS
    (tmp_path / "flags.json").write_text(json.dumps(FLAGS))
    bases = {
        EDGE: {"UPSTREAM_URL": stub.url, "TOKENS": "*:development.upstream"},
        OFFLINE: {"BOOTSTRAP_FILE": str(tmp_path / "flags.json")},
        PROXY: {"UNLEASH_URL": f"{stub.url}/api", "UNLEASH_API_TOKEN": "upstream"},
    }
    edges = []

    async def start(tool, **variables):
        loaded = tool.load(bases[tool] | {"PORT": "0"} | variables)
        edges.append(Edge(loaded.with_server_settings(host="127.0.0.1").config))
        await edges[-1].start()
        return await Caller(session, f"http://127.0.0.1:{edges[-1].port}").ready()

    yield start
    for edge in edges:
        await edge.stop()


async def test_to_the_proxy_a_key_is_only_a_password(as_tool):
    keys = ["default:development.front", "web:app.example", "[]:development.both", "upstream"]
    edge = await as_tool(
        PROXY,
        UNLEASH_PROXY_CLIENT_KEYS=",".join(keys),
        EXP_SERVER_SIDE_SDK_CONFIG_TOKENS="[]:development.both,other:development.server",
    )
    for key in keys:
        assert await edge.enabled(key=key) == ["a", "b"]
    for key in ("[]:development.both", "other:development.server"):
        assert len((await edge.get("/proxy/client/features", key)).json["features"]) == 2

    assert await edge.code("/proxy/client/features", keys[0]) == 403
    assert await edge.code("/proxy", "other:development.server") == 403


async def test_edge_shows_all_projects_to_a_token_for_several(as_tool):
    several = "[]:development.web"
    edge = await as_tool(EDGE, PRETRUSTED_TOKENS=f"{several},other:development.web")
    assert await edge.enabled(key=several) == ["a", "b"]
    assert await edge.enabled(key="other:development.web") == ["b"]

    offline = await as_tool(OFFLINE, FRONTEND_TOKENS=several, CLIENT_TOKENS=several)
    as_edge_19 = await as_tool(OFFLINE, TOKENS=several)
    for edge in (offline, as_edge_19):
        assert await edge.enabled(key=several) == ["a", "b"]
        assert await edge.code(RULES, several) == 200


async def test_only_the_proxy_makes_up_a_session_id(as_tool, stub):
    stub.document = document(feature("a", rollout(100, stickiness="sessionId")))
    proxy = await as_tool(PROXY, UNLEASH_PROXY_CLIENT_KEYS="web")
    assert [await proxy.enabled(query) for query in ("", "sessionId=")] == [["a"], ["a"]]
    assert await (await as_tool(EDGE, PRETRUSTED_TOKENS="web@development")).enabled() == []


async def test_edge_ignores_the_project_parameter(as_tool):
    edge = await as_tool(OFFLINE, CLIENT_TOKENS="server")
    assert len((await edge.get(f"{RULES}?project=old-name", "server")).json["features"]) == 2


async def test_credentials_are_allowed_only_to_a_listed_origin(as_tool):
    async def header(edge, method, origin):
        answer = await edge.call(method, "/proxy", "web", {"Origin": origin})
        return answer.headers.get("Access-Control-Allow-Credentials")

    variables = {"UNLEASH_PROXY_CLIENT_KEYS": "web", "CORS_CREDENTIALS": "true"}
    listing = await as_tool(PROXY, CORS_ORIGIN="https://a.example, https://b.example", **variables)
    open_to_all = await as_tool(PROXY, CORS_ORIGIN="*", **variables)
    for method in ("GET", "OPTIONS"):
        assert await header(listing, method, "https://b.example") == "true"
        assert await header(listing, method, "https://c.example") is None
        assert await header(open_to_all, method, "https://b.example") is None


@pytest.mark.parametrize("line", EDGE_FLAGS)
def test_edges_command_lines(line):
    variables = {"UPSTREAM_URL": "http://127.0.0.1:1", "TOKENS": "*:development.secret"}
    result = CliRunner().invoke(commands, ["check", *line.split()], env=variables)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("line", ["--port", "edge --port", "offline --port 1 --tokens"])
def test_a_flag_without_its_value_is_named(line):
    result = CliRunner().invoke(commands, ["check", *line.split()])
    assert result.exit_code == 2
    assert f"'{line.split()[-1]}' requires an argument" in result.output


@pytest.mark.parametrize(
    ("given", "own"),
    [
        ("/app/unleash-edge edge --strict", "edge --strict"),
        ("/unleash-edge health -c ca.pem", "health -c ca.pem"),
        ("/usr/bin/ldr", "serve"),
        (
            "/usr/bin/ldr -config a --allow-missing-file -from-env",
            "serve --config a --allow-missing-file",
        ),
        ("flag-edge --config=a", "serve --allow-missing-file --config=a"),
        ("flag-edge --from-env", "serve --allow-missing-file"),
        ("flag-edge ./server.sh", "serve"),
        ("/configcat-proxy", "serve"),
        ("/configcat_proxy -c a", "serve --config a"),
        ("flag-edge -c a", "serve --allow-missing-file --config a"),
        ("wget --no-verbose --tries=1 --spider http://a/b", "fetch http://a/b"),
        ("flag-edge serve --from-env", "serve --from-env"),
    ],
)
def test_other_command_lines_become_ours(given, own):
    assert own_arguments(given.split()) == own.split()


@pytest.mark.parametrize(
    ("announced", "variables", "url"),
    [
        ({"https://[::1]:1": ["1"]}, {"FLAG_EDGE_IN_IMAGE": "1"}, "https://[::1]:1"),
        ({"https://[::1]:1": ["1"]}, {}, "http://localhost:3063"),
        ({"http://a:1": ["1"], "http://a:3": ["3", "2"]}, {"PORT": "2"}, "http://a:3"),
        ({"http://a:1": ["1"]}, {"PORT": "2"}, "http://localhost:2"),
        ({"http://a:1": ["1"], "http://a:2": ["2"]}, {}, "http://localhost:3063"),
        ({}, {"LD_ENV_a": "key"}, "http://localhost:8030"),
    ],
)
def test_a_probe_takes_no_other_instance_for_its_own(monkeypatch, announced, variables, url):
    monkeypatch.setattr(instances, "_announced", lambda: announced)
    assert instances.find_url(variables) == url


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["edge on ::1", "relay with TLS", "relay's file"])
async def test_the_health_check_finds_the_instance_and_loads_next_to_nothing(tmp_path, stub, mode):
    trustme.CA().issue_cert("flags.example").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "both.pem"
    )
    port = free_port()
    hosts = dict.fromkeys(("STREAM_URI", "BASE_URI", "EVENTS_HOST"), stub.url)
    tls = {"TLS_ENABLED": "1", "TLS_CERT": tmp_path / "both.pem", "TLS_KEY": tmp_path / "both.pem"}
    (tmp_path / "relay.conf").write_text(
        f'[Prometheus]\nenabled\nport = {free_port()}\n[Environment "a"]\nsdkKey = key'
    )
    arguments, variables = {
        "edge on ::1": (
            ["serve"],
            {"INTERFACE": "::1", "UPSTREAM_URL": stub.url, "TOKENS": "*:a.b"},
        ),
        "relay with TLS": (["serve", "--host", "127.0.0.1"], hosts | tls | {"LD_ENV_a": "key"}),
        "relay's file": (["--config", tmp_path / "relay.conf", "--host", "127.0.0.1"], hosts),
    }[mode]
    variables |= {"PORT": port}

    def is_healthy():
        return flag_edge("health", variables=variables).returncode == 0

    with serving(tmp_path / "log", *arguments, variables=variables):
        await eventually(lambda: asyncio.to_thread(is_healthy))
        assert await asyncio.to_thread(peak_bytes_of_probe, variables) < 20_000_000
    assert not is_healthy()


def peak_bytes_of_probe(variables):
    """The probe reports its own peak, as a child's accounts begin with its parent's memory."""
    report = "print(open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])"
    script = f"from edge.cli import main; main(); {report}"
    output = subprocess.check_output([sys.executable, "-c", script, "health"], env=only(variables))
    return int(output.split()[-1]) * 1024
