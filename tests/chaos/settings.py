"""The replicas' config: the parts that reloads change, and its text."""

import hmac

from tests.chaos.flags import BORROWED_PREFIXES
from tests.chaos.sdk_tokens import RECHECK_INTERVAL
from tests.chaos.upstreams import REPLICA_HEADER
from tests.support.launchdarkly import encoded
from tests.support.process import toml
from tests.support.tools import PATIENCE

WORKERS = 2
MOBILE_KEY = "launchdarkly-mobile"
SERVER_KEY = "launchdarkly-server"
MOVED = "moved"
MOVED_KEY = "moved-key"
SIGNING_KEY = "moved-server"


class Settings:
    def __init__(self, upstreams, store, provider):
        self.revision = 0
        self.keys = {vendor: [f"{vendor}-key"] for vendor in upstreams}
        self.limits = {}
        self.more_environments = []
        self._upstreams = upstreams
        self._store = store
        self._provider = provider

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
        environments = [*map(self._environment, self._upstreams), _moved_environment(replica)]
        environments.append(self._provider.environment_for(replica))
        for environment in [*environments, *self.more_environments]:
            tables.append(("[[environments]]", environment))

        lines = []
        for heading, values in tables:
            lines.append(heading)
            lines += toml(values).splitlines()
        return "\n".join(lines) + "\n"

    def _environment(self, vendor):
        upstream = self._upstreams[vendor]
        environment = {
            "name": vendor,
            "vendor": vendor,
            "url": upstream.stub.url,
            "token": upstream.own_tokens[-1],
            "frontend_keys": list(self.keys[vendor]),
            "overrides": "overrides.yaml",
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


def signed_path(user, org, *, signs_org=True, **attributes):
    """Where LaunchDarkly's browser SDK asks the moved environment for a user in an org."""
    context = {"kind": "multi", "user": {"key": user, **attributes}, "org": {"key": org}}
    signed = f"org:{org}:user:{user}" if signs_org else user
    signature = hmac.digest(SIGNING_KEY.encode(), signed.encode(), "sha256").hex()
    return f"/sdk/evalx/{MOVED_KEY}/contexts/{encoded(context)}?h={signature}"


def _moved_environment(replica):
    """Its keys have moved from LaunchDarkly to Unleash's flags, and it borrows the rest."""
    return {
        "name": MOVED,
        "vendor": "unleash",
        "file": str(replica.flag_file),
        "borrow": {"from": "launchdarkly", "prefixes": BORROWED_PREFIXES},
        "compare_with": "configcat",
        "compare_share": 0.2,
        "secure_mode": True,
        "frontend_keys": [MOVED_KEY],
        "backend_keys": [SIGNING_KEY],
    }
