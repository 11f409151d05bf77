"""The commands and their options. The work is done elsewhere."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import click

from edge import __version__
from edge.cli import demo as sample
from edge.cli import edge_syntax, inspect, probe, run
from edge.config.foreign.detect import from_variables
from edge.config.toml import LoadedConfig, load

F = TypeVar("F", bound=Callable[..., None])


def _config_option(*, required: bool) -> Callable[[F], F]:
    kind = click.Path(path_type=Path)
    return click.option(
        "--config",
        "path",
        required=required,
        type=kind,
        metavar="FILE",
        help="The TOML config file.",
    )


_from_env_option = click.option(
    "--from-env",
    is_flag=True,
    help="Read the variables of Unleash Proxy, Relay or ConfigCat Proxy.",
)


def _loader(path: Path | None, from_env: bool) -> Callable[[], LoadedConfig]:
    if (path is None) != from_env:
        raise click.UsageError("Give either --config FILE or --from-env.")
    if flags := edge_syntax.given_flags():
        raise click.UsageError(
            f"--{min(flags).lower().replace('_', '-')} is only for `edge` and `offline`."
        )
    return partial(load, path, os.environ) if path else partial(from_variables, os.environ)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """A feature-flag edge proxy. Try `flag-edge demo`."""


@commands.command()
@click.option("--port", default=3063, show_default=True, type=click.IntRange(0, 65535))
def demo(port: int) -> None:
    """Serve sample flags on loopback."""
    sample.serve(port)


@commands.command()
@_config_option(required=False)
@_from_env_option
@click.option("--host", help="Listen on this interface, whatever the settings say.")
def serve(path: Path | None, from_env: bool, host: str | None) -> None:
    """Serve flags."""
    loader = _loader(path, from_env)
    run.serve(lambda: loader().on_host(host) if host else loader())


@commands.group(invoke_without_command=True, subcommand_metavar="[edge|offline ...]")
@_config_option(required=False)
@_from_env_option
@click.option(
    "--toml", is_flag=True, help="Print a config file that does the same, with secrets as ${NAME}."
)
def check(path: Path | None, from_env: bool, toml: bool) -> None:
    """Validate the settings and flag files, and print the settings in force."""
    context = click.get_current_context()
    context.obj = toml
    if context.invoked_subcommand is None:
        _check(_loader(path, from_env))


def _check(loader: Callable[[], LoadedConfig]) -> None:
    inspect.check(loader(), portable=click.get_current_context().obj)


edge_syntax.add_modes(commands, run.serve)
edge_syntax.add_modes(check, _check)


@commands.command("eval")
@_config_option(required=True)
@click.option("--environment", metavar="NAME", help="Needed when the config has several.")
@click.option(
    "--context",
    required=True,
    metavar="JSON",
    help='Such as {"targetingKey": "u1", "plan": "pro"}.',
)
@click.option("--explain", is_flag=True, help="Say why.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.argument("flag", required=False)
def evaluate(
    path: Path,
    environment: str | None,
    context: str,
    explain: bool,
    as_json: bool,
    flag: str | None,
) -> None:
    """Evaluate every flag, or FLAG, once."""
    inspect.evaluate(
        load(path, os.environ).config, environment, context, flag, explain=explain, as_json=as_json
    )


def _add_probe(route: str, summary: str) -> None:
    @commands.command(route, help=summary)
    @click.option(
        "--url",
        "--edge-url",
        "-e",
        envvar="EDGE_URL",
        help="[default: localhost, on 3063 or the variables' port]",
    )
    @click.option(
        "--ca-certificate-file", "-c", "ca_file", envvar="CA_CERTIFICATE_FILE", metavar="FILE"
    )
    def command(url: str | None, ca_file: str | None) -> None:
        probe.ask(
            url or probe.local_url({**os.environ, **edge_syntax.given_flags()}), route, ca_file
        )


_add_probe("health", "Exit with 0 if a running instance is alive.")
_add_probe("ready", "Exit with 0 if a running instance has its flags.")
