"""Writes an override into a flag, and keeps that flag's version rising.

An SDK ignores a change that does not raise the version. So each change to a flag that is or was
overridden gets a higher version than the one served, until the vendor's own is higher again. Such a
flag has one more member, MARK, which SDKs ignore. Replicas that share a Redis go by that.
"""

from xxhash import xxh3_64_hexdigest

from edge.dialects.launchdarkly import USER, version_of
from edge.engine.document import Document
from edge.engine.json_text import decode, encode, member_of
from edge.engine.override import Override, Rewritten
from edge.engine.types import Json
from edge.engine.words.wording import listed
from edge.vendors.launchdarkly.flags import MARK, targets_in_order
from edge.vendors.shapes import optional, optional_list, required, wrong_type

_TYPES = {bool: bool, str: str, int: float, float: float}


def rewrite(document: Document, name: str, override: Override) -> Rewritten:
    flag = decode(document.flags[name])
    variations = flag["variations"] = optional_list(flag, "variations")
    _check_type(override.value, variations)

    caveat = ""
    variation = _position_of(override.value, variations)
    if variation is None:
        caveat = "its value is none of the flag's variations"
        variation = len(variations)
        variations.append(override.value)

    _mark(flag)["override"] = xxh3_64_hexdigest(encode([name, override.value, override.users]))
    _mark(flag)["is_for_some"] = bool(override.users)
    if not override.users:
        _give_everyone(flag, variation)
        return Rewritten(flag, caveat)

    if not optional(flag, "on", default=False):
        _give_everyone(flag, _stand_in_for_off(flag, name, document))
        _mark(flag)["is_off"] = True
    _target_first(flag, override.users, variation)

    # LaunchDarkly has no way to free only some users from a prerequisite.
    parents = [required(entry, "key", str) for entry in optional_list(flag, "prerequisites")]
    if parents and variation != flag.get("offVariation"):
        caveat = f"its users must still meet its prerequisite {listed(parents)}"
    return Rewritten(flag, caveat)


def raise_versions(new: Document, served: Document) -> Document:
    raised = {}
    for name in (new.vendor_flags.keys() | served.vendor_flags.keys()) & new.flags.keys():
        own_version = version_of(new, "flags", name)
        served_version = version_of(served, "flags", name)
        is_overridden = name in new.overrides
        if not is_overridden and own_version > served_version:
            continue

        flag = decode(new.flags[name])
        _mark(flag)
        raised[name] = encode(flag | {"version": served_version})
        if raised[name] != served.flags.get(name):
            version = max(own_version, served_version) + 1
            raised[name] = encode(flag | {"version": version})
    return new.with_flags(raised) if raised else new


def _mark(flag: Json) -> Json:
    """It is there already if the upstream is another Flag Edge, which has raised the version."""
    if not isinstance(flag.get(MARK), dict):
        flag[MARK] = {"version": flag.get("version", 0)}
    return flag[MARK]


def _check_type(value: Json, variations: list[Json]) -> None:
    """A flag with variations of several types takes any of those. Lists and objects are one."""
    types = {_TYPES.get(type(variation), dict) for variation in variations}
    if types and _TYPES.get(type(value), dict) not in types:
        raise wrong_type(value, _TYPES.get(type(variations[0]), dict))


def _position_of(value: Json, variations: list[Json]) -> int | None:
    for position, variation in enumerate(variations):
        if variation == value and isinstance(variation, bool) == isinstance(value, bool):
            return position
    return None


def _give_everyone(flag: Json, variation: int) -> None:
    """The flag is on, as one that is off meets no prerequisite, whatever its value."""
    _mark(flag).pop("is_off", None)
    flag |= {"prerequisites": [], "targets": [], "contextTargets": [], "rules": []}
    flag |= {"on": True, "fallthrough": {"variation": variation}, "trackEventsFallthrough": False}


def _stand_in_for_off(flag: Json, name: str, document: Document) -> int:
    """The variation for all others, once a flag that is off has been switched on for a few."""
    if flag.get("offVariation") is None:
        raise ValueError(
            "the flag is off and has no off variation, so it can only be overridden for everyone"
        )

    off: int = required(flag, "offVariation", int)
    written_name = encode(name)
    for item in document.flags.values():
        prerequisites = member_of(item, "prerequisites") if written_name in item else None
        for entry in prerequisites if isinstance(prerequisites, list) else ():
            if optional(entry, "key", "") == name and optional(entry, "variation", 0) == off:
                # A copy, so that all others still fail this prerequisite.
                flag["variations"].append(flag["variations"][off])
                return len(flag["variations"]) - 1
    return off


def _target_first(flag: Json, users: tuple[str, ...], variation: int) -> None:
    """SDKs differ in how they read two lists of users with one variation in `contextTargets`.

    So that is emptied. If the vendor targets other kinds, its targets become the first rules.
    """
    targets = [{"values": list(users), "variation": variation}]
    rules = []
    in_order = targets_in_order(flag)
    has_only_users = all(kind == USER for kind, _, _ in in_order)
    for number, (kind, keys, its_variation) in enumerate(in_order, start=1):
        if has_only_users:
            targets.append({"values": list(keys), "variation": its_variation})
        else:
            clause = {"contextKind": kind, "attribute": "key", "op": "in", "values": list(keys)}
            rule = {"id": f"target-{number}", "variation": its_variation, "trackEvents": False}
            rules.append(rule | {"clauses": [clause | {"negate": False}]})

    rules += optional_list(flag, "rules")
    flag |= {"targets": targets, "contextTargets": [], "rules": rules}
