"""Flag Edge as a user runs it: a command, in a process of its own."""

import os
import subprocess
import sys
from contextlib import contextmanager

from tests.support.tools import PATIENCE, require_slow_marker, running

COMMAND = [sys.executable, "-m", "edge"]


def only(variables):
    """Other tools' variables have names like PORT, so the machine's own must not get through."""
    return {
        "PATH": os.environ["PATH"],
        **{name: str(value) for name, value in (variables or {}).items()},
    }


def flag_edge(*arguments, variables=None):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE, env=only(variables)
    )


@contextmanager
def serving(log, *arguments, variables=None, **options):
    require_slow_marker("a server process")
    with (
        log.open("ab") as output,
        running(
            [*COMMAND, *arguments], stdout=output, stderr=output, env=only(variables), **options
        ) as process,
    ):
        yield process
