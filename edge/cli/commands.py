"""The commands and their options. The work is done elsewhere."""

import os
from pathlib import Path

import click

from edge import __version__
from edge.cli import demo as sample
from edge.cli import inspect, probe, run
from edge.config.toml import load

_config_option = click.option(
    "--config", "path", required=True, type=click.Path(path_type=Path), metavar="FILE", help="The TOML config file."
)
_url_option = click.option(
    "--url", default="http://localhost:3063", show_default=True, help="Where the instance listens."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """A feature-flag edge proxy. Try `flag-edge demo`."""


@commands.command()
@click.option("--port", default=3063, show_default=True, type=click.IntRange(0, 65535))
def demo(port: int) -> None:
    """Serve sample flags on loopback."""
    run.serve(sample.config(port), sample.greet)


@commands.command()
@_config_option
def serve(path: Path) -> None:
    """Serve flags."""
    run.serve(load(path, os.environ).config)


@commands.command()
@_config_option
def check(path: Path) -> None:
    """Validate the config and its flag files, and print the settings in force."""
    inspect.check(load(path, os.environ).config)


@commands.command("eval")
@_config_option
@click.option("--environment", metavar="NAME", help="Needed when the config has several.")
@click.option("--context", required=True, metavar="JSON", help='Such as {"targetingKey": "u1", "plan": "pro"}.')
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.argument("flag", required=False)
def evaluate(path: Path, environment: str | None, context: str, as_json: bool, flag: str | None) -> None:
    """Evaluate every flag, or FLAG, once."""
    inspect.evaluate(load(path, os.environ).config, environment, context, flag, as_json=as_json)


@commands.command()
@_url_option
def health(url: str) -> None:
    """Exit with 0 if a running instance is alive."""
    probe.ask(url, "health")


@commands.command()
@_url_option
def ready(url: str) -> None:
    """Exit with 0 if a running instance has its flags."""
    probe.ask(url, "ready")
