"""Writes an override into a setting. settings.py says what the one-letter members mean."""

from collections.abc import Iterator

from edge.dialects.configcat import IDENTIFIER
from edge.engine.document import Document
from edge.engine.json_text import decode
from edge.engine.override import Override, Rewritten
from edge.engine.types import Json
from edge.vendors.configcat.document import SETTING_TYPES, unwrap_value
from edge.vendors.shapes import optional, optional_list, required, wrong_type

_IS_ONE_OF = 0
_INT32_LIMIT = 2**31


def rewrite(document: Document, name: str, override: Override) -> Rewritten:
    setting = decode(document.flags[name])
    type_number = required(setting, "t", int)
    member, python_type = SETTING_TYPES[type_number]
    try:
        value = unwrap_value({member: override.value}, type_number)
    except TypeError:
        raise wrong_type(override.value, python_type) from None
    # Java's and .NET's SDKs would refuse the whole config.
    if python_type is int and not -_INT32_LIMIT <= value < _INT32_LIMIT:
        raise ValueError("ConfigCat's whole numbers must fit in 32 bits")

    served = {"v": {member: value}, "i": "override"}
    for holder in _holders_of_values(setting):
        if holder.get("v") == served["v"] and holder.get("i"):
            served["i"] = holder["i"]
            break

    if not override.users:
        return Rewritten({"t": type_number, **served})

    is_listed = {"u": {"a": IDENTIFIER, "c": _IS_ONE_OF, "l": list(override.users)}}
    rules = [{"c": [is_listed], "s": served}, *optional_list(setting, "r")]
    return Rewritten(setting | {"r": rules})


def _holders_of_values(setting: Json) -> Iterator[Json]:
    yield setting
    yield from optional_list(setting, "p")
    for rule in optional_list(setting, "r"):
        yield optional(rule, "s", {})
        yield from optional_list(rule, "p")
