"""Reads and extends released.txt. At a release, run `python -m tests.surface.record`."""

import asyncio
import re
from pathlib import Path

from tests.surface.observe import observe

RELEASED = Path(__file__).with_name("released.txt")
HEADER = """\
# What has been released, and so must keep working. It holds commits 8cd0f7a and 2a63fc3.
# `python -m tests.surface.record` adds to it. Never remove or change a line.
"""


def read(path=RELEASED):
    """Gives the entries of each section."""
    sections = {}
    for line in path.read_text().splitlines():
        if line.startswith("## "):
            entries = sections.setdefault(line.removeprefix("## "), set())
        elif line and not line.startswith("#"):
            entries.add(line)
    return sections


def add(observed, path=RELEASED):
    """Adds the entries that are new, and keeps all that are there."""
    sections = read(path)
    for section, entries in observed.items():
        sections.setdefault(section, set()).update(entries)

    lines = [HEADER]
    for section, entries in sections.items():
        lines += [f"## {section}", *sorted(entries), ""]
    path.write_text("\n".join(lines))


def missing(released, observed):
    present = {_without_parameter_names(entry) for entry in observed}
    return sorted(entry for entry in released if _without_parameter_names(entry) not in present)


def _without_parameter_names(entry):
    """A caller cannot tell /flags/{name} from /flags/{key}."""
    return re.sub(r"\{\w+\}", "{}", entry)


if __name__ == "__main__":
    add(asyncio.run(observe()))
