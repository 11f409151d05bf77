"""Each alert, run by promtool: it is silent when all is well, fires in trouble, and clears."""

import json
import re
from typing import NamedTuple

import pytest
import yaml

from tests.support.fixtures import environment
from tests.support.identity import verifying
from tests.support.launchdarkly import big_segment, flag, in_segment, state
from tests.support.prometheus import ALERTS, promtool
from tests.support.tools import ROOT, eventually

pytestmark = pytest.mark.slow

RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}

# The series have a value for each minute. All is well until TROUBLE_BEGINS, and after TROUBLE_ENDS.
TROUBLE_BEGINS = 100
TROUBLE_ENDS = 120
LAST_MINUTE = 135

JOB = {"job": "j"}
INSTANCE = JOB | {"instance": "i"}
ENVIRONMENT = INSTANCE | {"environment": "e"}
ROUTE = INSTANCE | {"route": "/api/frontend"}


def gauge(well, in_trouble):
    minutes = range(LAST_MINUTE + 1)
    return [in_trouble if TROUBLE_BEGINS < minute <= TROUBLE_ENDS else well for minute in minutes]


def counter(well, in_trouble):
    """Takes how much it rises in a minute."""
    rises = gauge(well, in_trouble)
    return [sum(rises[: minute + 1]) for minute in range(len(rises))]


def series(name, labels, values):
    selector = ", ".join(f'{label}="{value}"' for label, value in labels.items())
    return {"series": f"{name}{{{selector}}}", "values": " ".join(map(str, values))}


class Case(NamedTuple):
    inputs: list
    labels: dict
    """Those of the alert that fires."""
    clears_within: int = 1
    """Minutes after the trouble ends."""
    trouble: tuple = (TROUBLE_BEGINS, TROUBLE_ENDS)
    """The last minute in which the alert is silent, and the last of the trouble."""


def simple(name, labels, values, clears_within=1):
    return Case([series(name, labels, values)], labels, clears_within)


NO_SOURCE = ENVIRONMENT | {"source": "none"}
ANOTHER_INSTANCE = series("edge_build_info", JOB | {"instance": "other"}, gauge(1, 1))
GOES_DOWN = [
    series("edge_build_info", INSTANCE, gauge(1, "stale")),
    series("up", INSTANCE, gauge(1, 0)),
]
# One pod is replaced by another, with a gap, halfway through the day.
FLAG = JOB | {"environment": "e", "flag": "f"}
OVERRIDDEN_FOR_A_DAY = [
    series("edge_override", FLAG | {"instance": "i", "has_end": "false"}, ["1x700", "stale"]),
    series("edge_override", FLAG | {"instance": "j", "has_end": "false"}, ["_x704", "1x740"]),
    series("edge_override", FLAG | {"flag": "g", "has_end": "true"}, ["1x1500"]),
]
CASES = {
    "FlagEdgeDown": Case(GOES_DOWN, JOB),
    "FlagEdgeInstanceDown": Case([*GOES_DOWN, ANOTHER_INSTANCE], INSTANCE),
    "FlagEdgeStaleFlags": simple("edge_data_age_seconds", ENVIRONMENT, gauge(30, 700)),
    "FlagEdgeNoFlags": simple("edge_source", NO_SOURCE, gauge(0, 1)),
    "FlagEdgeReloadAddedEmptyEnvironment": Case(
        [
            series("edge_source", NO_SOURCE, gauge(0, 1)),
            series("edge_ready", INSTANCE, gauge(1, 1)),
        ],
        NO_SOURCE,
    ),
    "FlagEdgeTokenRefused": simple("edge_upstream_token_refused", ENVIRONMENT, gauge(0, 1)),
    "FlagEdgeRevokedTokenInUse": Case(
        [series("edge_refused_keys_total", INSTANCE | {"cause": "revoked"}, counter(0, 1))],
        JOB,
        clears_within=11,
    ),
    "FlagEdgeRefusalsJumped": Case(
        [series("edge_refused_keys_total", INSTANCE | {"cause": "unknown"}, counter(60, 600))],
        JOB,
        clears_within=5,
    ),
    "FlagEdgeServingFromBackup": simple(
        "edge_source", ENVIRONMENT | {"source": "backup"}, gauge(0, 1)
    ),
    "FlagEdgeErrors": Case(
        [
            series("edge_requests_total", ROUTE | {"status": "503"}, counter(1, 60)),
            series("edge_requests_total", ROUTE | {"status": "200"}, counter(600, 600)),
        ],
        JOB,
        clears_within=6,
    ),
    "FlagEdgeSlow": Case(
        [
            series("edge_request_duration_seconds_bucket", ROUTE | {"le": bound}, counter(60, rise))
            for bound, rise in [("0.1", 0), ("1.0", 60), ("+Inf", 60)]
        ],
        JOB,
        clears_within=6,
    ),
    "FlagEdgeOverloaded": simple("edge_caller_wait_seconds", INSTANCE, gauge(0.02, 1.5)),
    "FlagEdgeUsageDropped": simple(
        "edge_usage_total", ENVIRONMENT | {"result": "dropped"}, counter(0, 60), 11
    ),
    "FlagEdgeBackupFailing": simple(
        "edge_backup_operations_total", ENVIRONMENT | {"result": "failed"}, counter(0, 60), 3
    ),
    "FlagEdgeSdkStoreBehind": simple("edge_sdk_store_behind_seconds", ENVIRONMENT, gauge(0, 60)),
    "FlagEdgeSdkStoreDiffers": simple("edge_sdk_store_differing_items", ENVIRONMENT, gauge(0, 1)),
    "FlagEdgeBigSegmentsUnhealthy": simple(
        "edge_big_segments_status", ENVIRONMENT | {"status": "healthy"}, gauge(1, 0)
    ),
    "FlagEdgeShortage": simple("edge_shortages_total", INSTANCE, counter(0, 60), 11),
    "FlagEdgeWorkersRestarting": simple("edge_worker_restarts_total", INSTANCE, counter(0, 1), 11),
    "FlagEdgeJobFailing": simple("edge_job_failing", ENVIRONMENT | {"task": "backup"}, gauge(0, 1)),
    "FlagEdgeOverrideNotApplied": simple("edge_override_problems", ENVIRONMENT, gauge(0, 1)),
    "FlagEdgeOverrideForgotten": Case(OVERRIDDEN_FOR_A_DAY, FLAG, 12, trouble=(1439, 1444)),
    "FlagEdgeSigningKeysFailing": simple("edge_signing_keys_failing", ENVIRONMENT, gauge(0, 1)),
    "FlagEdgeConfigNotApplied": simple("edge_config_reload_failed", INSTANCE, gauge(0, 1)),
}


def check(folder, name, inputs, labels_by_minute):
    """The labels are those of the one alert that fires in that minute, or None if none does."""
    rule = RULES[name]
    annotations = {
        key: text.replace("{{ $labels.environment }}", "e")
        for key, text in rule["annotations"].items()
    }

    checks = []
    for minute, labels in labels_by_minute.items():
        firing = []
        if labels is not None:
            firing = [{"exp_labels": labels | rule["labels"], "exp_annotations": annotations}]
        checks.append({"eval_time": f"{minute}m", "alertname": name, "exp_alerts": firing})

    test = {"interval": "1m", "input_series": inputs, "alert_rule_test": checks}
    (folder / "test.yaml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}))
    status, output = promtool("test", "rules", folder / "test.yaml")
    assert status == 0, output


@pytest.mark.parametrize("name", RULES)
def test_an_alert_fires_and_clears_and_has_a_runbook(tmp_path, name):
    case = CASES[name]
    begins, ends = case.trouble
    expected = {begins: None, ends: case.labels, ends + case.clears_within: None}
    check(tmp_path, name, case.inputs, expected)

    page, _, anchor = RULES[name]["annotations"]["runbook_url"].partition("#")
    assert f"### {anchor.replace('-', ' ')}\n" in (ROOT / page).read_text().lower()


REPLACED_POD = [series("edge_build_info", INSTANCE, gauge(1, "stale")), ANOTHER_INSTANCE]
STARTING_POD = [
    series("edge_source", NO_SOURCE, gauge(0, 1)),
    series("edge_ready", INSTANCE, gauge(1, 0)),
]
ANOTHER_PRODUCT = [series("up", {"job": "other", "instance": "x"}, gauge(1, 0)), ANOTHER_INSTANCE]


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        ("FlagEdgeDown", REPLACED_POD),
        ("FlagEdgeInstanceDown", REPLACED_POD),
        ("FlagEdgeInstanceDown", ANOTHER_PRODUCT),
        ("FlagEdgeReloadAddedEmptyEnvironment", STARTING_POD),
        ("FlagEdgeRefusalsJumped", [series("edge_refused_keys_total", INSTANCE, counter(0, 5))]),
        ("FlagEdgeRefusalsJumped", [series("edge_refused_keys_total", INSTANCE, counter(90, 99))]),
    ],
)
def test_what_only_looks_like_trouble_is_silent(tmp_path, name, inputs):
    check(tmp_path, name, inputs, {TROUBLE_ENDS: None})


def test_a_late_event_loop_is_overload_too(tmp_path):
    inputs = [
        series("edge_caller_wait_seconds", INSTANCE, gauge(0, 0)),
        series("edge_event_loop_lag_seconds", INSTANCE, gauge(0.01, 1)),
    ]
    check(tmp_path, "FlagEdgeOverloaded", inputs, {TROUBLE_BEGINS: None, TROUBLE_ENDS: INSTANCE})


def test_down_fires_when_the_pods_are_gone_and_when_they_never_came(tmp_path):
    gone = [series("edge_build_info", INSTANCE, gauge(1, "stale"))]
    check(tmp_path, "FlagEdgeDown", gone, {TROUBLE_BEGINS + 3: JOB})
    check(tmp_path, "FlagEdgeDown", [series("up", INSTANCE, gauge(0, 0))], {3: {}})


async def test_what_alerts_use_exists_from_the_start(start, stub, redis, tmp_path, overrides):
    await stub.stop()
    path = tmp_path / "flags.json"
    flags = state(flag("f", in_segment("s")), flag("g"), segments=[big_segment("s")])
    path.write_text(json.dumps(flags))
    on_redis = {"name": "ld", "vendor": "launchdarkly", "file": str(path), "sdk_redis_prefix": "p"}
    overrides.write("g: false")
    on_redis |= overrides.setting | verifying("launchdarkly", jwks_url=stub.url)
    backup = {"redis_url": redis.url}
    edge = await start(environment(url=stub.url), on_redis, backup=backup, ready=False)
    await eventually(lambda: edge.metric("edge_big_segments_status"))
    text = (await edge.get("/metrics")).text

    assert promtool("check", "metrics", given=text)[0] == 0
    assert promtool("check", "rules", ALERTS)[0] == 0
    for rule in RULES.values():
        for name, selector in re.findall(r"(edge_\w+)(\{.*?\})?", rule["expr"]):
            labels = dict(re.findall(r'(\w+)="(\w+)"', selector))
            assert await edge.metric(name, **labels) is not None, name
