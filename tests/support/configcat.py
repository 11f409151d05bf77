"""Short ways to write ConfigCat's JSON."""

TYPES = {bool: (0, "b"), str: (1, "s"), int: (2, "i"), float: (3, "d")}


def served(value):
    return {"v": {TYPES[type(value)][1]: value}, "i": f"id-{value}"}


def setting(fallback, *rules, **more):
    return {"t": TYPES[type(fallback)][0], **served(fallback), "r": list(rules), **more}


def rule(value, *conditions):
    return {"c": list(conditions), "s": served(value)}


def user(attribute, comparator, operand):
    return {
        "u": {
            "a": attribute,
            "c": comparator,
            {list: "l", str: "s"}.get(type(operand), "d"): operand,
        }
    }


def options(*shares):
    return [{"p": percent, **served(value)} for percent, value in shares]


def config(segments=(), **settings):
    return {"p": {"s": "salt", "r": 0}, "s": list(segments), "f": settings}
