"""Prints pip constraints that hold each dependency to its lower bound in pyproject.toml.

The test tools stay at their versions in constraints.txt. Indirect dependencies are left to pip, as
an old release may not take the newest of them.
"""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    tools = {name_of(requirement) for requirement in extras.pop("dev")}

    for requirements in (project["dependencies"], *extras.values()):
        for requirement in requirements:
            print(f"{name_of(requirement)}=={lower_bound_of(requirement)}")

    for line in (ROOT / "constraints.txt").read_text().splitlines():
        if name_of(line) in tools:
            print(line)


def name_of(requirement: str) -> str:
    name = re.split(r"[^\w.-]", requirement)[0]
    return name.lower().replace("_", "-")


def lower_bound_of(requirement: str) -> str:
    bound = re.search(r">=\s*([^\s,;]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} has no lower bound; give it one with >= in pyproject.toml")
    return bound[1]


if __name__ == "__main__":
    main()
