"""The `flag-edge` command.

A probe runs every few seconds, within the server's memory limit. So nothing is imported here
before it is known that the command is not a probe.
"""

import sys

from edge.cli import other_names, probe
from edge.errors import EdgeError, printable


def main() -> None:
    # Where `rich` is installed, httpx would load its own command line, which takes 4 MB. None makes
    # that import fail, as it does without `rich`, and httpx allows for that.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]

    # The main process starts each further worker so, with its end of a socket pair.
    if sys.argv[1:2] == ["--as-worker"]:
        from edge.app import worker

        worker.main(descriptor=int(sys.argv[2]))
        return

    arguments = other_names.own_arguments(sys.argv)
    try:
        if not probe.run_if_plain(arguments):
            from edge.cli.commands import commands

            commands(arguments, prog_name="flag-edge")
    except EdgeError as error:
        sys.exit(f"flag-edge: {printable(str(error))}")
