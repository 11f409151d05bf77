"""The commands and their options. The work is done in the modules beside this one.

A command's docstring is its help text.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from edge import __version__
from edge.cli import probe, run, unleash_edge_modes
from edge.cli.check import check_and_print
from edge.cli.demo import serve_demo
from edge.cli.evaluate import evaluate_and_print
from edge.cli.unleash_edge_modes import Loader
from edge.config.foreign.detect import from_variables
from edge.config.toml import LoadedConfig, load

CommandT = TypeVar("CommandT", bound=Callable[..., None])


def _config_option(*, required: bool) -> Callable[[CommandT], CommandT]:
    return click.option(
        "--config",
        "path",
        required=required,
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="The TOML config file.",
    )


_from_env_option = click.option(
    "--from-env",
    is_flag=True,
    help="Read the variables of Unleash Proxy, Relay or ConfigCat Proxy.",
)


def _choose_loader(path: Path | None, from_env: bool) -> Loader:
    has_file = path is not None
    if has_file == from_env:
        raise click.UsageError("Give either --config FILE or --from-env.")

    # Unleash Edge's flags may come before any subcommand, so click has not refused them.
    stray_variables = unleash_edge_modes.variables_from_flags()
    if stray_variables:
        flag = unleash_edge_modes.flag_for(min(stray_variables))
        raise click.UsageError(f"{flag} is only for `edge` and `offline`.")

    if path is None:
        return lambda: from_variables(os.environ)
    return lambda: load(path, os.environ)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """A feature-flag edge proxy. Try `flag-edge demo`."""


@commands.command()
@click.option("--port", default=3063, show_default=True, type=click.IntRange(0, 65535))
def demo(port: int) -> None:
    """Serve sample flags on loopback."""
    serve_demo(port)


@commands.command()
@_config_option(required=False)
@_from_env_option
@click.option("--host", help="Listen on this interface, whatever the settings say.")
def serve(path: Path | None, from_env: bool, host: str | None) -> None:
    """Serve flags."""
    loader = _choose_loader(path, from_env)

    def load_with_host() -> LoadedConfig:
        loaded = loader()
        if host:
            return loaded.with_host(host)
        return loaded

    run.serve(load_with_host)


@commands.group(invoke_without_command=True, subcommand_metavar="[edge|offline ...]")
@_config_option(required=False)
@_from_env_option
@click.option(
    "--toml",
    is_flag=True,
    help="Print a config file that does the same, with secrets as ${NAME}.",
)
def check(path: Path | None, from_env: bool, toml: bool) -> None:
    """Validate the settings and flag files, and print the settings in force."""
    context = click.get_current_context()
    # A subcommand inherits `obj`, which is how `check --toml edge` learns of --toml.
    context.obj = toml

    if context.invoked_subcommand is None:
        _run_check(_choose_loader(path, from_env))


def _run_check(loader: Loader) -> None:
    wants_toml = click.get_current_context().obj
    check_and_print(loader(), portable=wants_toml)


unleash_edge_modes.add_modes(commands, action=run.serve)
unleash_edge_modes.add_modes(check, action=_run_check)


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
    loaded = load(path, os.environ)
    evaluate_and_print(
        loaded.config,
        environment_name=environment,
        context_json=context,
        flag=flag,
        explain=explain,
        as_json=as_json,
    )


def _add_probe_command(route: str, summary: str) -> None:
    @commands.command(route, help=summary)
    @click.option(
        "--url",
        "--edge-url",
        "-e",
        envvar="EDGE_URL",
        help="[default: localhost, on 3063 or the variables' port]",
    )
    @click.option(
        "--ca-certificate-file",
        "-c",
        "ca_file",
        envvar="CA_CERTIFICATE_FILE",
        metavar="FILE",
    )
    def command(url: str | None, ca_file: str | None) -> None:
        if not url:
            url = probe.local_url(unleash_edge_modes.all_variables())
        probe.fetch_and_print(url, route, ca_file)


_add_probe_command("health", "Exit with 0 if a running instance is alive.")
_add_probe_command("ready", "Exit with 0 if a running instance has its flags.")
