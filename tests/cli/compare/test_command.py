"""`flag-edge compare`, as it is typed."""

import json

import pytest
from click.testing import CliRunner

from edge.cli.commands import commands
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.pairs import Pair
from tests.support.process import toml
from tests.support.vendor_change import AT_LAUNCHDARKLY_AS_COPIED, AT_UNLEASH


@pytest.fixture
def run(tmp_path, monkeypatch):
    # It would take the log away from the tests that follow.
    monkeypatch.setattr("edge.logs.configure", lambda *_: None)

    def run(*arguments, old=AT_UNLEASH, new=AT_LAUNCHDARKLY_AS_COPIED):
        config = tmp_path / "config.toml"
        config.write_text(toml({"environments": Pair(tmp_path, old, new).environments()}))
        return CliRunner().invoke(commands, ["compare", "--config", str(config), *arguments])

    return run


def test_a_difference_is_shown_with_both_explanations(run):
    result = run("old", "new")
    assert result.exit_code == 1
    assert (
        """\
    old gives true
      yes  strategy 1 (default)
        yes  constraint seats NUM_GTE "10"; seats is "10"
    new gives off
      no   rule 1
"""
        in result.stdout
    )
    assert "Flags: 1 the same, 1 missing on one side, 1 with the same shares" in result.stdout


def test_equal_sets_exit_with_0_and_progress_stays_out_of_the_json(run, monkeypatch):
    monkeypatch.setattr("edge.cli.compare.PROGRESS_SECONDS", 0)
    result = run("--json", "old", "new", new=AT_UNLEASH)

    report = json.loads(result.stdout)
    assert (result.exit_code, report["same"]) == (0, True)
    assert {flag["verdict"] for flag in report["flags"]} == {"same"}
    assert f"500 of {report['users']:,} done" in result.stderr


def test_text_from_flags_cannot_reach_the_terminal_as_control(run):
    result = run(
        "old", "new", old=un.document(un.feature("a\x1b[2J\nb")), new=ld.state(ld.flag("c"))
    )
    assert "a\\x1b[2J\\nb: missing in new" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["old", "nwe"], "there is no environment 'nwe'; the config has: old, new"),
        (["old", "old"], "are the same environment"),
        (["--key", "other", "old", "new"], "--key must be a key of old or of new"),
        (["--key", "web", "--kind", "mobile", "old", "new"], "not both"),
        (["--contexts", "absent.csv", "old", "new"], "absent.csv: cannot be read"),
    ],
)
def test_what_keeps_it_from_comparing_exits_with_2(run, arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
