"""Random overrides of random flags, held to a simple model and to each vendor's own evaluator.

The model takes one user at a time. Each flag that is overridden for that user is replaced by the
plainest flag with that value, and all other flags are the vendor's.
"""

import json
import logging
import random

import pytest
from configcatclient import ConfigCatClient, ConfigCatOptions, PollingMode
from configcatclient.localfiledatasource import LocalFileFlagOverrides
from configcatclient.overridedatasource import OverrideBehaviour
from configcatclient.user import User
from ldclient import Config, Context, LDClient
from ldclient.integrations import Files
from yggdrasil_engine.engine import UnleashEngine

from edge.api.unleash.toggles import toggle
from edge.dialects.launchdarkly import read_context
from edge.dialects.unleash import from_body
from tests.support import configcat, launchdarkly, unleash
from tests.support.engine import compiled, decide
from tests.support.tools import quick_for_the_first
from tests.vendors import test_configcat as cc
from tests.vendors import test_launchdarkly_against_sdk as ld
from tests.vendors import test_unleash_against_yggdrasil as un

SEEDS = quick_for_the_first(2, range(12))
CONTEXTS = 15


def random_entries(rng, values_by_flag, users):
    entries = {}
    for name in rng.sample(sorted(values_by_flag), 8):
        entries[name] = {"value": rng.choice(values_by_flag[name])}
        if rng.random() < 0.6:
            entries[name]["users"] = rng.sample(users, 2)
    return entries


def entries_for(user, entries):
    return {name: entry for name, entry in entries.items() if user in entry.get("users", [user])}


async def start_with(serve, overrides, vendor, payload, entries):
    overrides.write(json.dumps(entries))
    edge = await serve(payload, {"vendor": vendor, **overrides.setting})
    counts = (await edge.status())["overrides"]
    assert (counts["in_force"], counts["problems"]) == (len(entries), 0)
    return edge


def unleash_variants(feature):
    holders = [*feature["strategies"], feature]
    return [variant for holder in holders for variant in holder["variants"]]


def plain_feature(feature, entry):
    named = [one for one in unleash_variants(feature) if one["name"] == entry["value"]]
    stays_dependent = "users" in entry or entry["value"] is False
    return unleash.feature(
        feature["name"],
        enabled=entry["value"] is not False,
        variants=[variant | {"weight": 1, "overrides": []} for variant in named[:1]],
        dependencies=feature["dependencies"] if stays_dependent else [],
    )


def has_open_answer(feature, entries):
    """`true` leaves the variant open, and so does a parent that is off."""
    return any(
        parent["variants"]
        and parent["feature"] in entries
        and (not parent["enabled"] or entries[parent["feature"]]["value"] is True)
        for parent in feature["dependencies"]
    )


@pytest.mark.parametrize("seed", SEEDS)
async def test_unleash(seed, serve, overrides):
    rng = random.Random(seed)
    payload = un.random_document(rng)
    features = {feature["name"]: feature for feature in payload["features"]}
    values = {
        name: [True, False, *(variant["name"] for variant in unleash_variants(feature))]
        for name, feature in features.items()
    }
    users = ["a", "pro", "ü1", 'q"t']
    entries = random_entries(rng, values, users)
    edge = await start_with(serve, overrides, "unleash", payload, entries)

    download = await edge.get("/api/client/features", "server", {"Unleash-Client-Spec": "5.1.0"})
    yggdrasil = UnleashEngine()
    assert not yggdrasil.take_state(download.text)

    for _ in range(CONTEXTS):
        context = un.random_context(rng) | {"userId": rng.choice([*users, "other"])}
        context["properties"].setdefault("plan", "pro")
        context.setdefault("remoteAddress", "10.1.2.3")
        own = entries_for(context["userId"], entries)
        plain = {name: plain_feature(features[name], entry) for name, entry in own.items()}
        model = compiled("unleash", payload | {"features": list((features | plain).values())})
        expected = decide(model, from_body(context))

        reply = await edge.post("/api/frontend/all", "web", {"context": context})
        assert len(reply.json["toggles"]) == len(features)
        for ours in reply.json["toggles"]:
            name = ours["name"]
            where = (features[name], entries.get(name), context)
            variant = (ours["variant"]["name"], ours["variant"].get("payload"))
            theirs = yggdrasil.check_variant(name, context).variant
            assert ours["enabled"] == yggdrasil.check_enabled(name, context).is_enabled, where
            assert variant == (theirs.name, theirs.payload), where

            if not has_open_answer(features[name], entries):
                modelled = toggle(name, expected[name])
                assert ours["enabled"] == modelled["enabled"], where
                if own.get(name, {}).get("value") is not True:
                    assert ours["variant"] == modelled["variant"], where


def plain_flag(flag, entry):
    variations = [*flag["variations"], entry["value"]]
    stays_dependent = "users" in entry and flag["on"]
    return launchdarkly.flag(
        flag["key"],
        variations=variations,
        offVariation=flag["offVariation"],
        fallthrough={"variation": variations.index(entry["value"])},
        prerequisites=flag["prerequisites"] if stays_dependent else [],
    )


@pytest.mark.parametrize("seed", SEEDS)
async def test_launchdarkly(seed, serve, overrides, tmp_path):
    rng = random.Random(seed)
    payload = ld.random_state(rng)
    flags = payload["flags"]
    for flag in flags.values():
        flag["on"] = rng.random() < 0.7
        if not flag["on"] and flag["offVariation"] is None:
            flag["offVariation"] = 2
    values = {name: [*flag["variations"], "new"] for name, flag in flags.items()}
    entries = random_entries(rng, values, ld.KEYS)
    edge = await start_with(serve, overrides, "launchdarkly", payload, entries)

    download = tmp_path / "download.json"
    download.write_bytes((await edge.get("/sdk/latest-all", "server")).body)
    config = Config(
        "key",
        update_processor_class=Files.new_data_source([str(download)]),
        send_events=False,
        diagnostic_opt_out=True,
        **dict.fromkeys(("base_uri", "events_uri", "stream_uri"), "http://127.0.0.1:9"),
    )
    with LDClient(config) as sdk:
        for _ in range(CONTEXTS):
            context = ld.random_context(rng)
            own = entries_for(context.get("user", context)["key"], entries)
            plain = {name: plain_flag(flags[name], entry) for name, entry in own.items()}
            model = compiled("launchdarkly", payload | {"flags": flags | plain})
            expected = decide(model, read_context(context))

            reply = await edge.call(
                "REPORT", "/sdk/evalx/web/context?withReasons=true", json=context
            )
            assert reply.json.keys() == flags.keys()
            for name, ours in reply.json.items():
                where = (flags[name], entries.get(name), context)
                theirs = sdk.variation_detail(name, Context.from_dict(context), None)
                assert (ours["value"], ours["reason"]) == (theirs.value, theirs.reason), where
                assert ours["value"] == expected[name].value, where


@pytest.mark.parametrize("seed", SEEDS)
async def test_configcat(seed, serve, overrides, tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "configcatclient.configcatclient")
    rng = random.Random(seed)
    payload = cc.random_config(rng)
    settings = payload["f"]
    users = ["a", "b", "ü"]
    values = {name: cc.VALUES[setting["t"]] for name, setting in settings.items()}
    entries = random_entries(rng, values, users)
    edge = await start_with(serve, overrides, "configcat", payload, entries)

    download = tmp_path / "download.json"
    download.write_bytes((await edge.get("/configuration-files/server/config_v6.json")).body)
    rules = LocalFileFlagOverrides(str(download), OverrideBehaviour.LocalOnly)
    options = ConfigCatOptions(
        "http://127.0.0.1:9", PollingMode.manual_poll(), flag_overrides=rules
    )
    sdk = ConfigCatClient.get(f"overridden-{seed}", options)
    try:
        for _ in range(CONTEXTS):
            identifier, email = rng.choice([*users, "other"]), rng.choice(cc.WORDS)
            custom = {name: rng.choice(cc.GIVEN) for name in "xy"}
            user = {"Identifier": identifier, "Email": email, **custom}
            own = entries_for(identifier, entries)
            plain = {name: configcat.setting(entry["value"]) for name, entry in own.items()}
            expected = decide(compiled("configcat", payload | {"f": settings | plain}), user)

            reply = await edge.post("/api/web/eval-all", json={"user": user})
            assert reply.json.keys() == settings.keys()
            for name, ours in reply.json.items():
                where = (settings[name], entries.get(name), user)
                theirs = sdk.get_value(name, None, User(identifier, email, custom=custom))
                assert ours["value"] == theirs == expected[name].value, where
    finally:
        sdk.close()
