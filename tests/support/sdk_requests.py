"""One user's request as each kind of SDK sends it, and flags of each vendor to ask about."""

import json
from dataclasses import dataclass
from urllib.parse import urlencode

from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un

HALVES = {"rollout": {"variations": [{"variation": n, "weight": 50_000} for n in (0, 1)]}}

# Each has a flag for the plan "pro", a rollout to half of the users, and a flag to keep from "web".
FLAGS = {
    "unleash": un.document(
        un.feature("pro", un.PRO), un.feature("half", un.rollout(50)), un.feature("secret")
    ),
    "launchdarkly": ld.state(
        ld.flag("pro", ld.clause("plan", "in", "pro")),
        ld.flag("half", fallthrough=HALVES),
        ld.flag("secret"),
    ),
    "configcat": cc.config(
        pro=cc.setting(False, cc.rule(True, cc.user("plan", 28, "pro"))),
        half=cc.setting(False, p=cc.options((50, False), (50, True))),
        secret=cc.setting(True),
    ),
}
NARROW_KEY = {"frontend_keys": [{"key": "web", "flags": ["pro", "half"]}]}


@dataclass
class SdkRequest:
    api: str
    method: str
    url: str
    body: dict | None = None
    key: str | None = None
    """None if the URL holds it."""

    async def send(self, edge, headers=None):
        return await edge.call(self.method, self.url, self.key, headers, json=self.body)

    async def values(self, edge, headers=None):
        """Each flag's value, as the SDK would read the reply."""
        answer = await self.send(edge, headers)
        assert answer.status == 200, answer.text
        if self.api == "Unleash":
            return {toggle["name"]: toggle["enabled"] for toggle in answer.json["toggles"]}
        if self.api == "OpenFeature":
            return {flag["key"]: flag["value"] for flag in answer.json["flags"]}
        return {name: result["value"] for name, result in answer.json.items()}

    def as_question(self):
        """For `/admin/explain`."""
        members = {"key": self.key, "url": self.url, "body": self.body}
        return {name: value for name, value in members.items() if value is not None}

    def as_options(self):
        """For `flag-edge eval`."""
        options = []
        for name, value in self.as_question().items():
            options += [f"--{name}", json.dumps(value) if name == "body" else value]
        return options


def requests_of(user, **attributes):
    """The first four are one for each api."""
    properties = {f"properties[{name}]": value for name, value in attributes.items()}
    query = urlencode({"userId": user, **properties})
    unleash_body = {"context": {"userId": user, "properties": attributes}}
    ld_context = {"kind": "user", "key": user, **attributes}
    configcat_body = {"user": {"Identifier": user, **attributes}}
    ofrep_body = {"context": {"targetingKey": user, **attributes}}

    return [
        SdkRequest("Unleash", "POST", "/api/frontend/all", unleash_body, key="web"),
        SdkRequest("LaunchDarkly", "GET", f"/sdk/evalx/web/contexts/{ld.encoded(ld_context)}"),
        SdkRequest("ConfigCat", "POST", "/api/web/eval-all", configcat_body),
        SdkRequest("OpenFeature", "POST", "/ofrep/v1/evaluate/flags", ofrep_body, key="web"),
        SdkRequest("Unleash", "GET", f"/api/frontend/all?{query}", key="web"),
        SdkRequest("LaunchDarkly", "REPORT", "/sdk/evalx/web/context?withReasons=true", ld_context),
    ]
