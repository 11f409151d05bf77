"""A real Prometheus scrapes a real instance, at the path that the chart gives it."""

import json
import re

import pytest
import yaml

from tests.support.chart import of_kind, render
from tests.support.launchdarkly import state
from tests.support.pairs import COMPARED
from tests.support.prometheus import ALERTS, promtool, scraping
from tests.support.tools import ROOT, becomes, eventually
from tests.support.unleash import document, feature, report

pytestmark = pytest.mark.slow

PANELS = json.loads((ROOT / "helm/files/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]


def filled_in(query):
    return re.sub(r"\$(job|environment)", ".+", query).replace("$__rate_interval", "30s")


@pytest.mark.parametrize("base_path", ["", "/flags"])
async def test_every_query_returns_data_and_down_shows_when_it_stops(
    start_pair, session, tmp_path, base_path
):
    server = {"base_path": base_path}
    values = {"settings": {"server": server}, "serviceMonitor": {"enabled": True}}
    (endpoint,) = of_kind(render(tmp_path, values), "ServiceMonitor")["spec"]["endpoints"]
    edge = await start_pair(document(feature("a")), state(), old=COMPARED, server=server)
    address = edge.url.removeprefix("http://")
    edge.url += base_path

    async with scraping(session, tmp_path, address=address, path=endpoint["path"]) as prometheus:

        async def unanswered():
            await edge.enabled()
            await edge.post("/api/frontend/client/metrics", "web", report({"a": (1, 0)}))
            missing = []
            for query in QUERIES:
                results = await prometheus.query(filled_in(query))
                if not results or results[0]["value"][1] == "NaN":
                    missing.append(query)
            return missing

        async def alerts_that_hold():
            return [rule["alert"] for rule in RULES if await prometheus.query(rule["expr"])]

        await becomes(unanswered, [])
        assert len(QUERIES) > 10
        assert promtool("check", "metrics", given=(await edge.get("/metrics")).text) == (0, "")
        assert not any("Down" in name for name in await alerts_that_hold())

        await edge.edge.stop()
        await eventually(lambda: prometheus.query("up == 0"))
        assert {"FlagEdgeDown", "FlagEdgeInstanceDown"} <= set(await alerts_that_hold())
