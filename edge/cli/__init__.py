"""The `flag-edge` command.

A probe runs every few seconds, within the server's memory limit. So nothing is imported here
before it is known that the command is not a probe.
"""

import sys

from edge.cli import other_names, probe
from edge.errors import EdgeError, printable


def main() -> None:
    arguments = other_names.own_arguments(sys.argv)
    try:
        if not probe.run_if_plain(arguments):
            from edge.cli.commands import commands

            commands(arguments, prog_name="flag-edge")
    except EdgeError as error:
        sys.exit(f"flag-edge: {printable(str(error))}")
