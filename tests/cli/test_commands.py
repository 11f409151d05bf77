import json
import re
import shlex
import socket
import subprocess

import click
import pytest

from edge.cli.commands import commands
from tests.support.fixtures import Caller
from tests.support.process import flag_edge, serving
from tests.support.tools import ROOT, eventually, free_port, program, wait_for_http
from tests.support.unleash import constraint, document, feature, when
from tests.support.vendors import VENDORS, flags_on

EXAMPLE = ROOT / "config.example.toml"


@pytest.mark.slow
def test_the_demo_answers_the_line_that_it_prints(tmp_path):
    port, log = free_port(), tmp_path / "log"
    url = f"http://127.0.0.1:{port}"
    with serving(log, "demo", "--port", port) as process:
        wait_for_http(f"{url}/ready", process)
        _, *arguments = shlex.split(re.search(r"curl .*", log.read_text())[0])
        answer = subprocess.run([program("curl"), *arguments], capture_output=True, check=True)
        assert "one-page-checkout" in [
            toggle["name"] for toggle in json.loads(answer.stdout)["toggles"]
        ]

        compare = shlex.split(re.search(r".* compare --config .*", log.read_text())[0])
        report = subprocess.run(compare, capture_output=True, text=True)
        assert (report.returncode, "the same shares, but other users" in report.stdout) == (1, True)

        exit_codes = [flag_edge(probe, "--url", url).returncode for probe in ("health", "ready")]
        assert exit_codes == [0, 0]
    assert process.returncode == 0
    assert "no answer from" in flag_edge("health", "--url", url).stderr


@pytest.mark.slow
def test_eval():
    asked = ["eval", "--config", EXAMPLE, "--context", '{"targetingKey": "u1", "country": "DE"}']
    assert json.loads(flag_edge(*asked, "--json", "free-shipping-from").stdout) == {
        "free-shipping-from": {"value": 39, "variant": "europe", "reason": "TARGETING_MATCH"}
    }
    assert re.search(r"product-reviews +true", flag_edge(*asked).stdout)
    assert "the nearest is 'product-reviews'" in flag_edge(*asked, "product-review").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["serve", "--config", "absent.toml"], "absent.toml: cannot be read"),
        (["check", "--config", ROOT / "README.md"], "README.md: is not valid TOML"),
        (["eval", "--config", EXAMPLE, "--context", "{"], "not valid JSON"),
        (["eval", "--config", EXAMPLE, "--context", "{}", "--environment", "x"], "one of: shop"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_and_a_failing_exit(arguments, message):
    result = flag_edge(*arguments)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert message in result.stderr


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = flag_edge("demo", "--port", taken.getsockname()[1])
    assert result.returncode == 1
    assert "Address already in use" in result.stderr
    assert "run `flag-edge demo --port " in result.stderr
    assert "server.port" not in result.stderr


@pytest.mark.parametrize("mode", ["edge", "offline"])
def test_each_of_unleash_edges_flags_has_help_that_stands_alone(mode):
    command = commands.commands[mode]
    # As in a real run, since a command keeps the help option that its first context asks for.
    context = click.Context(command, **commands.context_settings)
    options = [option for option in command.get_params(context) if not option.hidden]

    assert len(options) > 20
    for option in options:
        assert option.help and option.help.endswith("."), option.opts
        assert not option.help.startswith(("It ", "They ", "As ")), option.opts


@pytest.mark.parametrize(
    ("vendor", "log_format"), [("unleash", "text"), *((vendor, "json") for vendor in VENDORS)]
)
@pytest.mark.slow
async def test_secrets_and_contexts_show_nowhere(tmp_path, stub, session, vendor, log_format):
    port, config, log = free_port(), tmp_path / "edge.toml", tmp_path / "log"
    config.write_text(f"""
        [server]
        host = "127.0.0.1"
        port = {port}
        log_format = "{log_format}"
        log_level = "debug"
        drain_delay = 0
        [[environments]]
        name = "main"
        vendor = "{vendor}"
        url = "http://user:MARKER-password@127.0.0.1:{stub.port}"
        token = "*:development.MARKER-token"
        poll_interval = 0.05
        frontend_keys = ["MARKER-web"]
    """)
    stub.document = document(
        feature("bad\nFORGED", when(constraint("plan", "NOPE", ["MARKER-operand"])))
    )
    if vendor != "unleash":
        stub.document = flags_on(vendor, "a")
    with serving(log, "serve", "--config", config):
        edge = await Caller(session, f"http://127.0.0.1:{port}").ready()
        stub.fail_with(401, text="MARKER-token")
        await eventually(edge.error)
        answers = [
            await edge.get(path) for path in ("/status", "/metrics", "/ready", "/MARKER-path")
        ]
        answers.append(await edge.get("/api/frontend?userId=MARKER-user", "MARKER-wrong"))
        answers.append(await edge.get("/api/frontend?userId=" + "MARKER-long" * 4000, "MARKER-web"))
        answers.append(
            await edge.post("/api/frontend", "MARKER-web", data=b'{"userId": MARKER-user')
        )
    assert any(
        "MARKER-token" in seen.path + seen.headers.get("Authorization", "") for seen in stub.seen
    )
    shown = [
        log.read_text(),
        flag_edge("check", "--config", config).stdout,
        *(answer.text for answer in answers),
    ]
    assert [text for text in shown if "MARKER" in text or not text] == []
    lines = log.read_text().splitlines()
    assert len(lines) >= 3
    assert all(
        json.loads(line)["message"] if log_format == "json" else line[:2] == "20" for line in lines
    )


def _commands_below(command, path=()):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands_below(subcommand, (*path, name))


def test_every_command_and_option_has_help_in_whole_sentences():
    for path, command in _commands_below(commands):
        # The list of commands cuts a longer one short.
        assert not command.get_short_help_str(limit=68).endswith("..."), path
        # With the root's settings, as click keeps the help option that it first makes.
        for option in command.get_params(click.Context(command, **commands.context_settings)):
            if isinstance(option, click.Option) and not option.hidden:
                sentence = (option.help or "").partition("  [default")[0]
                assert re.fullmatch(r"[A-Z].{14,}\.", sentence), (path, option.name)
