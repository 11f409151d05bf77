"""The syntax of Relay's file, which is much like git's. It is that of the Go library gcfg.

Python's `configparser` will not do: here a name may repeat, and an indented line is a new one.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NAME = r"[^\W\d_][\w-]*"
_QUOTED = r'"(?:[^"\\\n]|\\[\\"nt])*"'
_END_OF_LINE = r"[ \t]*(?:[#;].*)?(?:\n|\Z)"

_BLANK = re.compile(_END_OF_LINE)
_HEADING = re.compile(
    rf"[ \t]*\[[ \t]*(?P<name>{_NAME})[ \t]*(?P<subsection>{_QUOTED})?[ \t]*\]{_END_OF_LINE}"
)
_VALUE = rf'(?:{_QUOTED}|\\["\n]|[^"\\\n#;])*+'
_SETTING = re.compile(rf"[ \t]*(?P<name>{_NAME})[ \t]*(?:=(?P<value>{_VALUE}))?{_END_OF_LINE}")

_ESCAPE_OR_QUOTE = re.compile(r'\\.|"', re.DOTALL)
_MEANINGS = {"\\\\": "\\", '\\"': '"', "\\n": "\n", "\\t": "\t", "\\\n": "", '"': ""}


class Entry(NamedTuple):
    """One setting, or a section's heading if `name` is empty."""

    line: int
    section: str
    subsection: str
    name: str = ""
    value: str = ""


def parse(text: str) -> Iterator[Entry]:
    """Raises ValueError. Its message quotes nothing, as the line may hold a secret."""
    heading = None
    position = 0
    line = 1
    while position < len(text):
        if found := _HEADING.match(text, position):
            heading = Entry(line, found["name"], _unquoted(found["subsection"] or ""))
            yield heading
        elif heading and (found := _SETTING.match(text, position)):
            # A name alone switches its setting on.
            value = "true" if found["value"] is None else _unquoted(found["value"].strip())
            yield heading._replace(line=line, name=found["name"], value=value)
        elif not (found := _BLANK.match(text, position)):
            raise ValueError(
                f"line {line} must be a [Section], or name = value under one, with straight "
                "quotes round any value that has # ; or \\\\ in it"
            )
        position = found.end()
        line += found[0].count("\n")


def _unquoted(text: str) -> str:
    return _ESCAPE_OR_QUOTE.sub(lambda found: _MEANINGS[found[0]], text)
