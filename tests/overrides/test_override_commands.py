"""`flag-edge override`, and what the other commands make of overrides."""

import asyncio
import json
import time

import pytest
from click.testing import CliRunner

from edge import logs
from edge.cli.commands import commands
from edge.config.foreign import detect
from edge.config.overrides_file import read_overrides
from edge.errors import EdgeError
from tests.support.pairs import Pair, borrowing
from tests.support.process import toml
from tests.support.tools import eventually
from tests.support.vendors import VENDORS, flags_on, upstream


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives all that a command prints, its error too. `run.configure` writes the config."""
    monkeypatch.setattr(logs, "configure", lambda *_: None)
    config = tmp_path / "edge.toml"

    def run(*arguments):
        result = CliRunner().invoke(commands, [*arguments, "--config", str(config)])
        if isinstance(result.exception, EdgeError):
            return f"{result.output}error: {result.exception}"
        assert result.exception is None or isinstance(result.exception, SystemExit)
        return result.output

    def configure(*environments, **tables):
        config.write_text(toml({"environments": list(environments), **tables}))

    run.configure = configure
    return run


@pytest.fixture
def pair(run, tmp_path, overrides):
    pair = Pair(tmp_path, flags_on("unleash", "search"), flags_on("launchdarkly", "search"))
    run.configure(*pair.environments(old=overrides.setting))
    return pair


def test_set_list_and_clear(run, pair, overrides):
    assert run("override", "list") == "no flag is overridden\n"
    options = ["--reason", "INC-1", "--until", "2h", "--user", "007", "--user", "b"]
    said = run("override", "set", "search", "off", *options)
    assert said.startswith('search is overridden with false for "007", "b", until 2')
    assert run("override", "list") == said

    entry = read_overrides(overrides.path)[0]["search"]
    assert (entry.value, entry.users, entry.reason) == (False, ("007", "b"), "INC-1")
    assert entry.until == pytest.approx(time.time() + 7200, abs=600)

    assert "the nearest is for 'search'" in run("override", "clear", "serach")
    assert run("override", "clear", "search") == "search is no longer overridden\n"
    assert overrides.path.read_text() == "{}\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["serach", "false"], "the nearest is 'search'"),
        (["search", "blue"], "has no variants"),
        (["search", "null"], "has no value"),
        (["search", "false", "--until", "tomorrow"], "a time with a zone"),
        (["search", "false", "--until", "2 hours"], "30m, 2h or 7d"),
        (["search", "false", "--until", "2020-01-01T00:00Z"], "has passed"),
        (["search", "false", "--user", ""], "must be an id"),
        (["search", "false", "--environment", "new"], "has no overrides file"),
        (["search", "false", "--environment", "new"], "EDGE_OVERRIDES"),
        (["search", "false", "--environment", "nwe"], "one of: old, new"),
    ],
)
def test_set_refuses_what_would_not_work(run, pair, overrides, arguments, cause):
    assert cause in run("override", "set", *arguments).partition("error: ")[2]
    assert overrides.path.read_text() == "{}"


def test_set_sends_a_borrowed_flag_to_its_lender(run, pair, overrides):
    run.configure(*pair.environments(new=overrides.setting | borrowing("search")))
    assert "override it in old too" in run("override", "set", "search", "false")


def test_set_lifts_nothing_by_the_way(run, pair, overrides):
    run("override", "set", "search", "true", "--user", "a")
    assert 'until now it was overridden with true for "a"' in run("override", "set", "search", "no")
    assert "clear it first" in run("override", "set", "search", "true", "--user", "b")
    assert overrides.path.read_text() == "search: false\n"

    overrides.path.unlink()
    assert "a new file would lift those" in run("override", "set", "search", "false")
    assert not overrides.path.exists()


def test_a_shared_file_is_not_edited_as_if_it_were_one_environments(run, pair, overrides):
    run.configure(*pair.environments(old=overrides.setting, new=overrides.setting))
    assert "old and new share" in run("override", "set", "search", "off", "--environment", "new")
    assert run("override", "set", "search", "off").startswith("search is overridden")


@pytest.mark.parametrize("vendor", VENDORS)
async def test_with_the_vendor_down_it_checks_against_the_backup_or_says_that_it_cannot(
    run, start, stub, overrides, tmp_path, vendor
):
    stub.document = flags_on(vendor, "search")
    settings = upstream(vendor, stub, sync="poll", **overrides.setting)
    edge = await start(settings, backup={"directory": "state"})
    await eventually(lambda: edge.metric("edge_backup_operations_total", operation="write"))
    await stub.stop()

    run.configure(settings, backup={"directory": "state"})
    refusal = await asyncio.to_thread(run, "override", "set", "serach", "false")
    assert "the nearest is 'search'" in refusal

    run.configure(settings)
    said = await asyncio.to_thread(run, "override", "set", "search", "false")
    assert "not checked against the flags, as there is no backup" in said
    assert overrides.path.read_text() == "search: false\n"


def test_a_copy_of_the_file_needs_no_config(tmp_path):
    copy = tmp_path / "copy.yaml"
    result = CliRunner().invoke(commands, ["override", "set", "limit", "-1.5", "--file", str(copy)])
    assert "not checked against the flags" in result.output
    assert f"{copy} was not there, so it has only this entry" in result.output
    assert copy.read_text() == "limit: -1.5\n"


def test_set_points_out_a_list_that_is_taken_as_one_id(run, pair):
    assert "repeat --user" in run("override", "set", "search", "false", "--user", "u1,u2")
    assert "repeat --user" not in run("override", "set", "search", "false", "--user", "u1")


def test_a_flag_files_word_for_the_value_is_named(run, pair, overrides):
    overrides.write("search: {enabled: false}")
    assert "write value in place of enabled" in run("override", "list")


def test_check_and_list_name_each_entry_that_does_not_work(run, pair, overrides):
    overrides.write("search: false\nserach: true\nold: {value: 1, until: 2020-01-01T00:00:00Z}")
    for command in (["check"], ["override", "list"]):
        printed = run(*command)
        assert "search is overridden with false for everyone" in printed
        assert "'serach' is not applied, as there is no such flag" in printed
        assert "old was overridden until 2020-01-01T00:00:00Z" in printed

    overrides.path.unlink()
    assert "overrides.yaml: cannot be read" in run("check")


def test_eval_and_compare_apply_overrides_and_say_so(run, pair, overrides):
    overrides.write("search: {value: false, reason: INC-1}")
    evaluate = ["eval", "--environment", "old", "--context", "{}"]
    assert run(*evaluate) == "search  false  [disabled, DISABLED]  (overridden)\n"
    assert "the vendor's rules would give true" in run(*evaluate, "--explain")
    assert json.loads(run(*evaluate, "--json"))["search"]["override"]["reason"] == "INC-1"

    compared = run("compare", "old", "new", "--json")
    assert 'note: old overrides "search"' in compared
    assert '"same": false' in compared
    assert '"same": true' in run("compare", "old", "new", "--json", "--without-overrides")


@pytest.mark.parametrize(
    ("variables", "paths"),
    [
        ({"LD_ENV_a": "sdk-a", "LD_ENV_b": "sdk-b"}, ["/o/a.yaml", "/o/b.yaml"]),
        ({"CONFIGCAT_SDKS": '{"web": "key"}'}, ["/o/web.yaml"]),
        ({"UPSTREAM_URL": "http://127.0.0.1:9", "TOKENS": "*:live.secret"}, ["/o/live.yaml"]),
        (
            {
                "UNLEASH_URL": "http://127.0.0.1:9/api",
                "UNLEASH_API_TOKEN": "token",
                "UNLEASH_PROXY_CLIENT_KEYS": "web",
            },
            ["/o/default.yaml"],
        ),
    ],
)
def test_one_variable_names_the_file_in_each_replaced_tools_place(variables, paths):
    loaded = detect.from_variables_of_any_tool(
        variables | {"EDGE_OVERRIDES": "/o/{environment}.yaml"}
    )
    assert [settings.overrides for settings in loaded.config.environments] == paths
