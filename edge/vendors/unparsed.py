"""Parses a large document one flag at a time.

Parsed JSON takes about ten times the memory of its text, and parsing it all in one call holds up
every request. So a vendor's reader takes its payload either parsed or as `Unparsed` text, and
opens it with these functions. Each gives back unchanged what is parsed already.
"""

from typing import TypeAlias

import msgspec

from edge.engine.json_text import decode, mended
from edge.engine.types import Json

Unparsed: TypeAlias = msgspec.Raw

_split = msgspec.json.Decoder(dict[str, Unparsed] | list[Unparsed]).decode


def parsed(value: Json) -> Json:
    """The whole value, parsed."""
    if isinstance(value, Unparsed):
        return decode(memoryview(value))
    return value


def opened(value: Json, *collections: str) -> Json:
    """The value, parsed, except for the entries of the members that are named."""
    members = entries_unparsed(value)
    if not isinstance(members, dict):
        return members

    result = {}
    for name, member in members.items():
        if name in collections:
            result[name] = entries_unparsed(member)
        else:
            result[name] = parsed(member)
    return result


def entries_unparsed(value: Json) -> Json:
    """An object or a list with its entries left as text, or any other value parsed."""
    if not isinstance(value, Unparsed):
        return value
    try:
        return _split_leniently(value)
    except msgspec.ValidationError:
        return parsed(value)
    except RecursionError:
        raise ValueError("it is nested too deep") from None
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def _split_leniently(value: Unparsed) -> Json:
    try:
        return _split(value)
    except msgspec.ValidationError:
        raise
    except ValueError:
        return _split(mended(bytes(value)))
