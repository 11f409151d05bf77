"""Prints the path of the newest Python on PATH or in pyenv's folder, and says which that is."""

import os
import re
import subprocess
import sys
from pathlib import Path

# It fails on a Python that cannot make a virtual environment, and on a pre-release.
PROBE = """
import ensurepip, sys
assert sys.version_info.releaselevel == "final" and sys.implementation.name == "cpython"
print(*sys.version_info[:3])
"""


def main() -> None:
    own_version = tuple(sys.version_info[:3])
    newest, newest_version = Path(sys.executable), own_version
    for python in candidates():
        version = version_of(python)
        if version > newest_version:
            newest, newest_version = python, version

    number = ".".join(map(str, newest_version))
    if newest_version == own_version:
        print(f"Found no Python newer than {number}, so that one is used.", file=sys.stderr)
    else:
        print(f"The newest Python is {number}, at {newest}.", file=sys.stderr)
    print(newest)


def candidates() -> list[Path]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*sorted(pyenv.glob("versions/*/bin")), *map(Path, os.get_exec_path())]

    pythons = []
    for folder in folders:
        for path in sorted(folder.glob("python3*")):
            if re.fullmatch(r"python3(\.\d+)?", path.name):
                pythons.append(path)
    return pythons


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for one that does not run, such as pyenv's shim of a version that is not selected."""
    try:
        output = subprocess.check_output([python, "-c", PROBE], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return ()
    return tuple(map(int, output.split()))


if __name__ == "__main__":
    main()
