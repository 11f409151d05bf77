"""Writes an override into a feature, in terms that every Unleash SDK evaluates alike."""

from edge.engine.document import Document
from edge.engine.json_text import decode
from edge.engine.override import Override, Rewritten
from edge.engine.types import Json
from edge.engine.words.wording import listed
from edge.vendors.shapes import optional, optional_list, required

_FULL_WEIGHT = 1000


def rewrite(document: Document, name: str, override: Override) -> Rewritten:
    feature = decode(document.flags[name])
    value = override.value
    if not isinstance(value, bool | str):
        raise TypeError("an Unleash flag takes true, false, or the name of a variant in quotes")
    # Unleash's own engine would then fail the flag for everyone.
    if any("\\" in user for user in override.users):
        raise ValueError("Unleash cannot take a backslash in a user's id")
    if value is False:
        return Rewritten(_switched_off(feature, override.users))

    # Those who already have the flag keep their variant, unless the override names one.
    kept = _strategies_of(feature) if required(feature, "enabled", bool) else []
    if value is True:
        added = _strategy_with_usual_variants(feature)
        strategies = [*kept, added] if override.users or _variants_of(feature) else [added]
    else:
        variant = _only_variant(feature, value)
        added = {"name": "default", "parameters": {"groupId": name}, "variants": [variant]}
        strategies = [added, *kept] if override.users else [added]
        if not override.users:
            # Older SDKs know only the feature's own variants.
            feature["variants"] = [variant]

    feature |= {"enabled": True, "strategies": strategies}
    if not override.users:
        feature.pop("dependencies", None)
        return Rewritten(feature)

    added["constraints"] = [_users_constraint("IN", override.users)]
    return Rewritten(feature, _caveat_about_parents(feature))


def _switched_off(feature: Json, users: tuple[str, ...]) -> Json:
    if not users:
        return feature | {"enabled": False}

    is_someone_else = _users_constraint("NOT_IN", users)
    strategies = [
        strategy | {"constraints": [is_someone_else, *optional_list(strategy, "constraints")]}
        for strategy in _strategies_of(feature)
    ]
    return feature | {"strategies": strategies}


def _strategies_of(feature: Json) -> list[Json]:
    """A feature with none is on for everyone."""
    return optional_list(feature, "strategies") or [{"name": "default", "parameters": {}}]


def _users_constraint(operator: str, users: tuple[str, ...]) -> Json:
    return {
        "contextName": "userId",
        "operator": operator,
        "values": list(users),
        "inverted": False,
        "caseInsensitive": False,
    }


def _strategy_with_usual_variants(feature: Json) -> Json:
    """It passes everyone. Its variants are those of the last strategy that has any."""
    for strategy in reversed(_strategies_of(feature)):
        if optional_list(strategy, "variants"):
            given: dict[str, Json] = optional(strategy, "parameters", {})
            parameters = {key: given[key] for key in ("groupId", "stickiness") if key in given}
            return {"name": "default", "parameters": parameters, "variants": strategy["variants"]}
    return {"name": "default", "parameters": {}}


def _variants_of(feature: Json) -> dict[str, Json]:
    """By name. Where several have one name, the first counts."""
    variants: dict[str, Json] = {}
    for holder in (*_strategies_of(feature), feature):
        for variant in optional_list(holder, "variants"):
            variants.setdefault(required(variant, "name", str), variant)
    return variants


def _only_variant(feature: Json, name: str) -> Json:
    variants = _variants_of(feature)
    if not variants:
        raise ValueError("the flag has no variants, so it takes true or false, without quotes")
    if name not in variants:
        raise ValueError(f"the flag has no such variant; it has {listed(list(variants))}")

    variant = {"name": name, "weight": _FULL_WEIGHT, "stickiness": "default"}
    if variants[name].get("payload") is not None:
        variant["payload"] = variants[name]["payload"]
    return variant


def _caveat_about_parents(feature: Json) -> str:
    """Unleash has no way to free only some users from a dependency."""
    parents = [required(entry, "feature", str) for entry in optional_list(feature, "dependencies")]
    if not parents:
        return ""
    return f"its users must still meet its dependency on {listed(parents)}"
