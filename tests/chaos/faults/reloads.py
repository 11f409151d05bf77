"""New configs, good and bad. The probes see to it that `/ready` stays 200 through them all."""

import signal

from tests.chaos.faults.upstream import outage
from tests.chaos.report import Verdict
from tests.support.tools import replace_text

# Each is added to the last environment. One cannot be parsed, one has an unknown setting, and one
# fails only when the plug-ins are loaded.
MISTAKES = ['name = "unclosed', "pol_interval = 1", 'enrichers = ["absent.py:enrich"]']


async def new_keys(rig):
    old_keys = dict(rig.callers.keys)
    for vendor, keys in rig.settings.keys.items():
        keys.append(f"{vendor}-key-{rig.settings.revision}")
    await _reload(rig)

    rig.callers.keys = {vendor: keys[-1] for vendor, keys in rig.settings.keys.items()}
    await rig.callers.until_each_has_called()

    for vendor, key in old_keys.items():
        rig.settings.keys[vendor].remove(key)
    await _reload(rig)
    for key in old_keys.values():
        await rig.expect_status(key, 401)


async def rotated_tokens(rig):
    for upstream in rig.upstreams.values():
        upstream.issue_own_token()
    await _reload(rig)
    for upstream in rig.upstreams.values():
        upstream.revoke_earlier_own_tokens()


async def other_limits(rig):
    # The smaller queue overflows in an outage.
    was_small = rig.settings.limits.get("usage_queue_bytes") == 4000
    rig.settings.limits = {
        "usage_queue_bytes": 2**25 if was_small else 4000,
        # It outlasts this fault, so it must have room for a later one's long list, of 1.6 MB.
        "document_bytes": rig.rng.randrange(2**22, 2**24),
        "token_checks": rig.rng.randrange(20, 50),
        "cached_tokens": rig.rng.randrange(1000, 10_000),
    }
    await _reload(rig)


async def mistyped_environment(rig):
    environment = {
        "name": "staging",
        "vendor": "unleash",
        "url": rig.upstreams["unleash"].stub.url,
        "token": "*:staging.mistyped",
        "frontend_keys": ["staging-key"],
    }
    rig.settings.more_environments = [environment]
    await _reload(rig)
    await rig.expect_status("staging-key", 503)

    # It is taken out again, because an instance that starts with it never becomes ready.
    rig.settings.more_environments = []
    await _reload(rig)


async def bad_config(rig):
    mistake = rig.rng.choice(MISTAKES)
    key_in_force = rig.settings.revision_key
    rig.settings.revision += 1
    for replica in rig.replicas:
        replace_text(replica.config, rig.settings.text_for(replica) + mistake)
    await _expect_failed_gauge(rig, 1)

    # No part of it has been applied.
    await rig.expect_status(key_in_force, 200)
    await rig.expect_status(rig.settings.revision_key, 401)

    await _reload(rig)
    await _expect_failed_gauge(rig, 0)


async def in_an_outage(rig, reload):
    async with outage(rig):
        rig.publish()
        await reload(rig)


async def _reload(rig):
    """The flags change while it is under way, and again after it."""
    rig.settings.revision += 1
    rig.write_configs()
    if rig.rng.random() < 0.5:
        for instance in rig.instances:
            instance.process.send_signal(signal.SIGHUP)

    rig.publish()
    await rig.expect_status(rig.settings.revision_key, 200)
    rig.publish()

    for instance in rig.instances:
        for reply in await instance.ask_each("/ready"):
            if reply.status != 200:
                rig.report.fail(Verdict.SERVING, f"/ready of {instance.name} gave {reply!r}")


async def _expect_failed_gauge(rig, value):
    async def values():
        return {await instance.metric("edge_config_reload_failed") for instance in rig.instances}

    await rig.report.expect(Verdict.ANSWERS, "edge_config_reload_failed", values, {value})
