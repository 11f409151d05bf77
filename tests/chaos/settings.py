"""The replicas' config: the parts that reloads change, and its text."""

import json

from tests.chaos.sdk_tokens import RECHECK_INTERVAL
from tests.chaos.upstreams import REPLICA_HEADER
from tests.support.tools import PATIENCE

WORKERS = 2
MOBILE_KEY = "launchdarkly-mobile"
SERVER_KEY = "launchdarkly-server"


class Settings:
    def __init__(self, upstreams, store):
        self.revision = 0
        self.keys = {vendor: [f"{vendor}-key"] for vendor in upstreams}
        self.limits = {}
        self.more_environments = []
        self._upstreams = upstreams
        self._store = store

    @property
    def revision_key(self):
        """A key that only this revision has, and so shows whether a process has taken it on."""
        return f"revision-{self.revision}"

    def text_for(self, replica):
        server = {
            "host": "127.0.0.1",
            "port": replica.port,
            "workers": WORKERS,
            # The rig ends the delay with a second signal, so that nothing depends on speed.
            "drain_delay": PATIENCE,
            "drain_timeout": PATIENCE / 2,
        }
        tables = [
            ("[server]", server),
            ("[limits]", self.limits),
            ("[upstream]", {"timeout": 5}),
            ("[upstream.headers]", {REPLICA_HEADER: replica.name}),
            ("[backup]", self._store.settings_for(replica)),
        ]
        for environment in [*map(self._environment, self._upstreams), *self.more_environments]:
            tables.append(("[[environments]]", environment))

        lines = []
        for heading, values in tables:
            lines.append(heading)
            lines += [f"{name} = {json.dumps(value)}" for name, value in values.items()]
        return "\n".join(lines) + "\n"

    def _environment(self, vendor):
        upstream = self._upstreams[vendor]
        environment = {
            "name": vendor,
            "vendor": vendor,
            "url": upstream.stub.url,
            "token": upstream.own_tokens[-1],
            "frontend_keys": list(self.keys[vendor]),
            "poll_interval": 0.1,
            "usage_interval": 0.1,
            "stream_idle_timeout": 2,
        }
        if vendor == "unleash":
            environment["frontend_keys"].append(self.revision_key)
            environment["token_recheck_interval"] = RECHECK_INTERVAL
        if vendor == "launchdarkly":
            environment |= {"mobile_keys": [MOBILE_KEY], "backend_keys": [SERVER_KEY]}
            if self._store.sdk_redis_prefix:
                environment["sdk_redis_prefix"] = self._store.sdk_redis_prefix
        return environment
