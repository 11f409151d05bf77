"""The `flag-edge` command."""

import sys

from edge.cli.commands import commands
from edge.errors import EdgeError
from edge.logs import printable


def main() -> None:
    try:
        commands(prog_name="flag-edge")
    except EdgeError as error:
        sys.exit(f"flag-edge: {printable(str(error))}")
