"""A workload in the other vendors' forms: the same flags, rules, operands and rollouts."""

import copy
from datetime import datetime
from hashlib import sha256
from zlib import crc32

_LAUNCHDARKLY_OPERATORS = {
    "IN": "in",
    "NOT_IN": "in",
    "STR_ENDS_WITH": "endsWith",
    "STR_CONTAINS": "contains",
    "SEMVER_GT": "semVerGreaterThan",
    "SEMVER_LT": "semVerLessThan",
    "NUM_GT": "greaterThan",
    "NUM_LTE": "lessThanOrEqual",
    "DATE_AFTER": "after",
    "DATE_BEFORE": "before",
}
NOW = "2026-06-01T00:00:00Z"


def _operands(constraint):
    value = constraint.get("value")
    return constraint.get("values") or [
        int(value) if constraint["operator"].startswith("NUM") else value
    ]


def _percent(strategy):
    return int(strategy["parameters"]["rollout"])


def _has_variants(feature):
    return any(strategy["variants"] for strategy in feature["strategies"])


def _is_for_everyone(strategy):
    return (
        not (strategy["constraints"] or strategy["segments"] or strategy["variants"])
        and _percent(strategy) == 100
    )


def _values(feature):
    """Off, on, and the second arm of an experiment."""
    return (
        ["off", *(f"{feature['name']}/{arm}" for arm in ("control", "treatment"))]
        if _has_variants(feature)
        else [False, True]
    )


def _shares(strategy):
    """Percentages for each of the flag's values."""
    on = _percent(strategy)
    return [100 - on, on // 2, on - on // 2] if strategy["variants"] else [100 - on, on]


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def launchdarkly(document):
    def clause(constraint):
        return {
            "contextKind": "user",
            "attribute": constraint["contextName"].replace("userId", "key"),
            "op": _LAUNCHDARKLY_OPERATORS[constraint["operator"]],
            "values": _operands(constraint),
            "negate": constraint["inverted"] != (constraint["operator"] == "NOT_IN"),
        }

    def rule(number, strategy):
        segments = [
            {"attribute": "", "op": "segmentMatch", "values": [f"s{it}"]}
            for it in strategy["segments"]
        ]
        weights = [
            {"variation": n, "weight": share * 1000} for n, share in enumerate(_shares(strategy))
        ]
        outcome = (
            {"variation": 1}
            if _shares(strategy) == [0, 100]
            else {"rollout": {"variations": weights}}
        )
        return {
            "id": f"rule-{number}",
            "clauses": [*map(clause, strategy["constraints"]), *segments],
            **outcome,
        }

    def flag(feature):
        everyone = _is_for_everyone(feature["strategies"][0])
        return {
            "key": feature["name"],
            "version": 1,
            "on": feature["enabled"],
            "salt": "0123456789abcdef0123456789abcdef",
            "variations": _values(feature),
            "offVariation": 0,
            "fallthrough": {"variation": int(everyone)},
            "rules": [] if everyone else [rule(*it) for it in enumerate(feature["strategies"])],
            "clientSideAvailability": {"usingEnvironmentId": True, "usingMobileKey": True},
        }

    segments = [
        {
            "key": f"s{it['id']}",
            "version": 1,
            "salt": "s",
            "rules": [{"id": "r", "clauses": list(map(clause, it["constraints"]))}],
        }
        for it in document["segments"]
    ]
    return {
        "flags": {it["name"]: flag(it) for it in document["features"]},
        "segments": {it["key"]: it for it in segments},
    }


def typed(user, key, now):
    """A user with seats as a number, and with the time, as these vendors' rules need both."""
    rest = {name: value for name, value in user.items() if name != "userId"}
    return {key: user["userId"], **rest, "seats": int(user["seats"]), "currentTime": now}


_CONFIGCAT_COMPARATORS = {
    "IN": (0, 1),
    "NOT_IN": (1, 0),
    "STR_ENDS_WITH": (32, 33),
    "STR_CONTAINS": (2, 3),
    "SEMVER_GT": (8, 7),
    "SEMVER_LT": (6, 9),
    "NUM_GT": (14, 13),
    "NUM_LTE": (13, 14),
    "DATE_AFTER": (19, 18),
    "DATE_BEFORE": (18, 19),
}


def configcat(document):
    def condition(constraint):
        operator, operands = constraint["operator"], _operands(constraint)
        member, operand = {"SEM": ("s", operands[0]), "NUM": ("d", operands[0])}.get(
            operator[:3], ("l", operands)
        )
        if operator.startswith("DATE"):
            member, operand = "d", seconds(operands[0])
        comparator = _CONFIGCAT_COMPARATORS[operator][constraint["inverted"]]
        return {
            "a": constraint["contextName"].replace("userId", "Identifier"),
            "c": comparator,
            member: operand,
        }

    def setting(feature):
        member = "s" if _has_variants(feature) else "b"
        served = [
            {"v": {member: it}, "i": f"{crc32(f'{feature}{it}'.encode()):08x}"}
            for it in _values(feature)
        ]
        kind = {"t": int(member == "s")}
        if not feature["enabled"] or _is_for_everyone(feature["strategies"][0]):
            return kind | served[feature["enabled"]]
        rules = []
        for strategy in feature["strategies"]:
            conditions = [{"u": condition(it)} for it in strategy["constraints"]]
            conditions += [{"s": {"s": it - 1, "c": 0}} for it in strategy["segments"]]
            options = [{"p": share, **served[n]} for n, share in enumerate(_shares(strategy))]
            rules.append(
                {"c": conditions}
                | ({"s": served[1]} if _shares(strategy) == [0, 100] else {"p": options})
            )
        return kind | served[0] | {"r": rules}

    segments = [
        {"n": f"s{it['id']}", "r": list(map(condition, it["constraints"]))}
        for it in document["segments"]
    ]
    return {
        "p": {"r": 0, "s": "salt"},
        "s": segments,
        "f": {it["name"]: setting(it) for it in document["features"]},
    }


_HASHED_COMPARATORS = {0: 16, 1: 17, 32: 24, 33: 25}


def hashed(config):
    """A ConfigCat config whose lists of ids and of email endings are confidential."""
    config = copy.deepcopy(config)

    def hide(condition, owner):
        if condition["a"] not in ("Identifier", "email"):
            return
        if condition["c"] not in _HASHED_COMPARATORS:
            return
        condition["c"] = _HASHED_COMPARATORS[condition["c"]]

        digests = []
        for text in condition["l"]:
            digest = sha256((text + config["p"]["s"] + owner).encode()).hexdigest()
            digests.append(f"{len(text)}_{digest}" if condition["a"] == "email" else digest)
        condition["l"] = digests

    for segment in config["s"]:
        for condition in segment["r"]:
            hide(condition, segment["n"])
    for key, setting in config["f"].items():
        for rule in setting.get("r", ()):
            for condition in rule["c"]:
                if "u" in condition:
                    hide(condition["u"], key)
    return config
