import json
import re
import subprocess

import pytest
import yaml

from tests.support.fixtures import Caller, environment
from tests.support.tools import ROOT, becomes, free_port, program, running
from tests.support.unleash import document, feature, report

ALERTS = ROOT / "helm/files/alerts.yaml"
RULES = {it["alert"]: it for it in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
ENV, JOB = 'environment="e"', 'job="j", route="/api/frontend"'
FLAT, ON, RISING = "0x30", "1x30", "0+60x30"
# For each alert: its series, with their values when all is well and when it is not; and its labels.
CASES = {
    "FlagEdgeStaleFlags": ({f"edge_data_age_seconds{{{ENV}}}": ("30x30", RISING)}, {}),
    "FlagEdgeNoFlags": ({f'edge_source{{{ENV}, source="none"}}': (FLAT, ON)}, {"source": "none"}),
    "FlagEdgeTokenRefused": (
        {f'edge_syncs_total{{{ENV}, result="refused"}}': (ON, RISING)},
        {"result": "refused"},
    ),
    "FlagEdgeServingFromBackup": (
        {f'edge_source{{{ENV}, source="backup"}}': (FLAT, ON)},
        {"source": "backup"},
    ),
    "FlagEdgeErrors": (
        {
            f'edge_requests_total{{{JOB}, status="503"}}': ("0+1x30", RISING),
            f'edge_requests_total{{{JOB}, status="200"}}': ("0+600x30",) * 2,
        },
        {},
    ),
    "FlagEdgeSlow": (
        {
            f'edge_request_duration_seconds_bucket{{{JOB}, le="{le}"}}': (
                RISING,
                FLAT if le == "0.1" else RISING,
            )
            for le in ("0.1", "1.0", "+Inf")
        },
        {},
    ),
    "FlagEdgeUsageDropped": (
        {f'edge_usage_total{{{ENV}, result="dropped"}}': (ON, RISING)},
        {"result": "dropped"},
    ),
    "FlagEdgeBackupFailing": (
        {f'edge_backup_operations_total{{{ENV}, result="failed"}}': (ON, RISING)},
        {"result": "failed"},
    ),
    "FlagEdgeShortage": ({'edge_shortages_total{job="j"}': (ON, RISING)}, {}),
    "FlagEdgeWorkersRestarting": ({'edge_worker_restarts_total{job="j"}': (ON, RISING)}, {}),
    "FlagEdgeConfigNotApplied": ({'edge_config_reload_failed{job="j"}': (FLAT, ON)}, {}),
}


def promtool(*arguments, given=None):
    result = subprocess.run(
        [program("promtool"), *arguments], input=given, capture_output=True, text=True
    )
    return result.returncode, result.stdout + result.stderr


@pytest.mark.parametrize("name", RULES)
@pytest.mark.slow
def test_an_alert_fires_only_when_it_should_and_has_a_runbook(tmp_path, name):
    (series, labels), rule = CASES[name], RULES[name]
    labels = (
        labels
        | rule["labels"]
        | ({"environment": "e"} if ENV in next(iter(series)) else {"job": "j"})
    )
    annotations = {
        key: it.replace("{{ $labels.environment }}", "e") for key, it in rule["annotations"].items()
    }
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": key, "values": values[broken]} for key, values in series.items()
            ],
            "alert_rule_test": [
                {
                    "eval_time": "25m",
                    "alertname": name,
                    "exp_alerts": [{"exp_labels": labels, "exp_annotations": annotations}] * broken,
                }
            ],
        }
        for broken in (0, 1)
    ]
    (tmp_path / "test.yaml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": tests}))
    status, output = promtool("test", "rules", tmp_path / "test.yaml")
    assert status == 0, output
    page, _, anchor = annotations["runbook_url"].partition("#")
    assert f"### {anchor.replace('-', ' ')}\n" in (ROOT / page).read_text().lower()


@pytest.mark.slow
async def test_what_alerts_use_exists_from_the_start(start, stub):
    await stub.stop()
    edge = await start(environment(url=stub.url), ready=False)
    text = (await edge.get("/metrics")).text
    exit_codes = [
        promtool("check", "metrics", given=text)[0],
        promtool("check", "rules", ALERTS)[0],
    ]
    assert exit_codes == [0, 0]
    for rule in RULES.values():
        for name, selector in re.findall(r"(edge_\w+)(\{.*?\})?", rule["expr"]):
            assert (
                await edge.metric(name, **dict(re.findall(r'(\w+)="(\w+)"', selector))) is not None
            ), name


@pytest.mark.slow
async def test_every_dashboard_query_returns_data(serve, session, tmp_path):
    edge, port = await serve(document(feature("a"))), free_port()
    scrape = {
        "job_name": "edge",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [edge.url.removeprefix("http://")]}],
    }
    (tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [scrape]}))
    options = {
        "config.file": tmp_path / "prometheus.yaml",
        "storage.tsdb.path": tmp_path / "data",
        "web.listen-address": f"127.0.0.1:{port}",
    }
    queries = [
        it["expr"]
        for panel in json.loads((ROOT / "helm/files/dashboard.json").read_text())["panels"]
        for it in panel["targets"]
    ]
    prometheus = Caller(session, f"http://127.0.0.1:{port}")

    async def unanswered():
        await edge.enabled()
        await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
        missing = []
        for query in queries:
            filled = re.sub(r"\$(job|environment)", ".+", query).replace("$__rate_interval", "30s")
            results = (await prometheus.post("/api/v1/query", data={"query": filled})).json["data"][
                "result"
            ]
            missing += [query] * (not results or results[0]["value"][1] == "NaN")
        return missing

    with running(
        [program("prometheus"), *(f"--{name}={it}" for name, it in options.items())],
        stderr=subprocess.DEVNULL,
    ):
        await becomes(lambda: prometheus.code("/-/ready"), 200)
        await becomes(unanswered, [])
    assert len(queries) > 10
    assert promtool("check", "metrics", given=(await edge.get("/metrics")).text) == (0, "")
