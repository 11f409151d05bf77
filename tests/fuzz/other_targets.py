"""The parsers of all but flags and contexts: settings, reports, questions and stored data."""

import asyncio
import json
from contextlib import suppress
from functools import cache
from pathlib import Path

import httpx

from edge.api.unleash import reports
from edge.cli import offline_state
from edge.config.build import Builder
from edge.config.foreign import configcat_proxy_file, ld_relay_file
from edge.config.foreign.configcat_proxy import CONFIGCAT_PROXY
from edge.config.foreign.ld_relay import RELAY
from edge.engine.json_text import encode
from edge.errors import ConfigError, ContextError, RefusalError
from edge.ops.explain.answer import answer
from edge.ops.explain.question import read_question
from edge.ops.explain.replay import Replay
from edge.server.http.parsing import parse_object
from edge.transport.proxies import proxy_for
from edge.vendors.launchdarkly.big_segment_patches import read_patches
from edge.vendors.launchdarkly.stored_items import read_item
from tests.support import launchdarkly as ld
from tests.support.engine import compiled
from tests.support.fixtures import environment
from tests.support.sdk_requests import FLAGS, requests_of


def relay_file(data):
    with suppress(ConfigError):
        RELAY.load({}, ld_relay_file.read(Path("relay.conf"), data.decode(errors="replace"), {}))


def configcat_proxy_yaml(data):
    with suppress(ConfigError):
        file = configcat_proxy_file.read(Path("options.yml"), data.decode(errors="replace"))
        CONFIGCAT_PROXY.load({}, file)


def proxy_variables(data):
    """It only chooses a proxy, and calls none."""
    proxy, _, exempt = data.decode(errors="surrogateescape").partition("\n")
    for url in ("https://a.example", "http://[::1]:81", "http://127.0.0.1"):
        with suppress(ConfigError):
            proxy_for(httpx.URL(url), None, {"all_proxy": proxy, "no_proxy": exempt})


def big_segment_data(data):
    read_item(data)
    with suppress(ValueError):
        for patch in read_patches(data):
            list(patch.slices())


def usage_reports(data):
    with suppress(RefusalError):
        list(reports._read_bulk(data, key="*:development.secret").in_parts())
    with suppress(RefusalError):
        report, _ = reports._decode_sdk_report(data)
        reports.read_impact_metrics(report.impact_metrics)


@cache
def _state():
    config = Builder(Path()).config({"environments": [environment(file="unread")]})
    state = offline_state.new_state(config)
    state.environments["main"].snapshot = compiled("unleash", FLAGS["unleash"])
    return state


def questions(data):
    async def explain():
        replay = Replay(read_question(parse_object(data, 32)), _state())
        await replay.admit()
        encode(await answer(replay))

    with suppress(RefusalError, ContextError):
        asyncio.run(explain())


def _as_seeds(*values):
    return [json.dumps(value).encode() for value in values]


_RELAY_FILE = b"""[Main]
port = 8030 ; a comment
heartbeatInterval = 3m
[Redis]
url = "redis://127.0.0.1:6379"
[Environment "shop one"]
sdkKey = "sdk-\\"a"
envId = id
allowedOrigin = https://a.example
prefix = p
"""
_CONFIGCAT_FILE = b"""sdks:
  shop:
    key: "configcat-sdk-1/a/b"
    poll_interval: 30
    default_user_attributes: {plan: pro, tags: [a]}
http:
  port: 8050
  api: {enabled: true, cors: {allowed_origins: ["https://a.example"]}}
tls: {enabled: false, certificates: [{key: k, cert: c}]}
"""
_PATCH = {
    "segmentId": "s.g1",
    "version": "2",
    "previousVersion": "1",
    "changes": {"included": {"add": ["a", "b"], "remove": []}, "excluded": {"add": None}},
}
_HISTOGRAM = {"labels": {"a": "b"}, "count": 1, "sum": 2, "buckets": [{"le": "+Inf", "count": 1}]}
_IMPACT_METRICS = [
    {"name": "a", "help": "h", "type": "counter", "samples": [{"labels": {}, "value": 1}]},
    {"name": "b", "help": "h", "type": "histogram", "samples": [_HISTOGRAM]},
]
_COUNTS = {"yes": 1, "no": 0, "variants": {"v": 1}}
_ROW = {"featureName": "f", "appName": "a", "timestamp": "2026-01-01T00:00:00Z", **_COUNTS}

OTHER_TARGETS = {
    "relay-file": (relay_file, [_RELAY_FILE]),
    "configcat-proxy-file": (configcat_proxy_yaml, [_CONFIGCAT_FILE]),
    "proxy-variables": (proxy_variables, [b"http://u:p@127.0.0.1:1\n.a.b, 10.0.0.0/8,[::1]:80,*"]),
    "big-segment-data": (big_segment_data, _as_seeds([_PATCH], ld.flag("f"))),
    "usage-reports": (
        usage_reports,
        _as_seeds(
            {
                "appName": "a",
                "bucket": {"toggles": {"f": _COUNTS}},
                "impactMetrics": _IMPACT_METRICS,
            },
            {"applications": [{"appName": "a", "interval": 1}], "metrics": [_ROW]},
        ),
    ),
    "questions": (
        questions,
        _as_seeds(
            *(request.as_question() for request in requests_of("u1", plan="pro")),
            {"context": {}, "flag": "pro", "headers": {"A": "b"}, "address": "::1"},
        ),
    ),
}
