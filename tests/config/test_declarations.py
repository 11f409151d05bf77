"""What each setting declares, and all that must agree with that: reloads, the docs, the chart."""

import json
import re
import tomllib
from typing import get_args

import pytest
from msgspec import structs

from edge.config.model import (
    Change,
    Config,
    EnvironmentSettings,
    KeySettings,
    ServerSettings,
    VendorName,
)
from edge.config.reload import plan_reload
from edge.config.schema import settings_of
from tests.support import vendors
from tests.support.tools import ROOT

REFERENCE = (ROOT / "docs/settings.md").read_text()
MAIN = EnvironmentSettings(name="main", vendor="unleash", url="http://a", token="t")
EFFECTS = {
    Change.RESTART: "needs a restart",
    Change.RECONNECT: "connects to the upstream anew",
    Change.REOPEN_STORES: "opens the backup store and Redis anew",
    Change.RECOMPILE: "compiles the flags anew",
    Change.REFETCH: "tells streams to fetch again",
}


def declared():
    """Each setting as the docs name it, or else the section that declares for all of its own."""
    for section in settings_of(Config).values():
        if section.change is not None:
            yield section.header, section
            continue
        prefix = "" if section.container else f"{section.name}."
        for name, setting in settings_of(section.table).items():
            yield prefix + name, setting


def test_every_setting_says_what_a_change_to_it_needs():
    assert [name for name, setting in declared() if setting.change is None] == []


def test_only_the_servers_settings_can_wait_for_a_restart():
    waiting = [name for name, setting in declared() if Change.RESTART in setting.change]
    assert all(name.startswith("server.") for name in waiting)


@pytest.mark.parametrize("change", Change)
def test_the_docs_list_what_a_change_needs(change):
    (row,) = re.findall(rf"(?m)^\| {EFFECTS[change]}[^|]*\|(.*)$", REFERENCE)
    expected = {name for name, setting in declared() if change in setting.change}
    assert set(re.findall(r"`(.+?)`", row)) == expected


def test_the_docs_say_which_vendor_a_setting_is_for():
    documented = {}
    for names, vendor in re.findall(r"(?m)^\|([^|]*)\|[^|]*\| (\w+) only:", REFERENCE):
        documented |= dict.fromkeys(re.findall(r"`(\w+)`", names), vendor.lower())

    expected = {name: setting.only_for.vendor for name, setting in declared() if setting.only_for}
    assert documented == expected


def test_a_prerequisite_is_a_setting_of_the_same_table():
    for section in settings_of(Config).values():
        settings = settings_of(section.table)
        assert {setting.needs.name for setting in settings.values() if setting.needs} <= set(
            settings
        )


@pytest.mark.parametrize("vendor", get_args(VendorName))
def test_each_vendor_is_documented_tested_and_under_the_import_contracts(vendor):
    assert f"`{vendor}`" in re.search(r"(?m)^\| `vendor` .*", REFERENCE)[0]
    assert vendor in vendors.VENDORS

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contracts = {entry["name"]: entry for entry in project["tool"]["importlinter"]["contracts"]}
    assert f"edge.vendors.{vendor}" in contracts["No vendor imports another"]["modules"]
    assert f"edge.*.{vendor}" in contracts["Shared code imports no vendor"]["protected_modules"]


def test_the_chart_takes_each_vendor():
    schema = json.loads((ROOT / "helm/values.schema.json").read_text())
    assert schema["properties"]["upstream"]["properties"]["vendor"]["enum"] == list(
        get_args(VendorName)
    )


def test_the_chart_keeps_every_secret_out_of_its_config_map():
    template = (ROOT / "helm/templates/_config.tpl").read_text()
    (listed,) = re.findall(r'range \$name := list ("token".*?) -}}', template)

    secrets = {"backend_keys"}
    for section in settings_of(Config).values():
        secrets |= {
            name for name, setting in settings_of(section.table).items() if setting.is_secret
        }
    # Headers have a check of their own.
    assert set(re.findall(r"\w+", listed)) == secrets - {"headers"}


def needs_of(old, new, **options):
    configs = [Config(environments=(structs.replace(MAIN, **side),)) for side in (old, new)]
    (continuation,) = plan_reload(*configs, **options).continuations.values()
    return continuation.needs


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({}, Change.LIVE),
        ({"secure_mode": True, "max_age": 5}, Change.LIVE),
        ({"poll_interval": 1}, Change.RECONNECT),
        ({"toggles_like_unleash": True}, Change.RECOMPILE | Change.REFETCH),
        ({"sdk_redis_prefix": "p"}, Change.REOPEN_STORES | Change.REFETCH),
        ({"name": "renamed"}, Change.RECONNECT | Change.REOPEN_STORES),
        ({"strategies": {"s": "module:function"}}, Change.RECOMPILE | Change.REFETCH),
        ({"enrichers": ("module:function",)}, Change.REFETCH),
    ],
)
def test_a_change_and_its_undoing_need_what_is_declared(changed, expected):
    assert needs_of({}, changed) == needs_of(changed, {}) == expected


def test_a_plugin_counts_as_changed_at_every_reload():
    with_plugin = {"enrichers": ("module:function",)}
    assert needs_of(with_plugin, with_plugin) == Change.REFETCH


def test_a_new_certificate_needs_new_connections():
    assert needs_of({}, {}, has_new_certificates=True) == Change.RECONNECT


def test_what_needs_a_restart_keeps_its_value_and_is_named():
    new = Config(server=ServerSettings(port=1, workers=2, access_log=True))
    plan = plan_reload(Config(), new)
    assert plan.config.server == ServerSettings(access_log=True)
    assert plan.warnings == ["server.port and server.workers will change only with a restart"]


def test_lost_keys_are_named_though_the_vendor_changes_too():
    old = structs.replace(MAIN, frontend_keys=(KeySettings(key="web"),))
    new = structs.replace(MAIN, vendor="launchdarkly")
    (warning,) = plan_reload(Config(environments=(old,)), Config(environments=(new,))).warnings
    assert "main: has lost all its frontend keys" in warning
