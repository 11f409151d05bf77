"""Unleash Edge's command line: `[options] edge|offline [options]`.

Each flag only stands in for its variable: --upstream-url for UPSTREAM_URL. So the flags are made
from the table of variables, and those that are given are laid over the process's environment.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import click

from edge.cli.unleash_edge_help import HELP, OFFLINE_HELP
from edge.config.foreign import unleash_edge
from edge.config.foreign.table import Option, Tool
from edge.config.toml import Loader

_FLAGS_WITHOUT_A_VALUE = {
    "CONSUMPTION",
    "DELTA",
    "DELTA_DIFF",
    "DISABLE_ALL_ENDPOINT",
    "DISABLE_FEATURES_ENDPOINT",
    "DISABLE_INSTANCE_DATA_ENDPOINT",
    "DISABLE_METRICS_BATCH_ENDPOINT",
    "DISABLE_METRICS_ENDPOINT",
    "DISABLE_TOKENS_ENDPOINT",
    "DYNAMIC",
    "REDIRECT_HTTP_TO_HTTPS",
    "REDIS_SECURE",
    "S3_FORCE_PATH_STYLE",
    "SENTRY_DEBUG",
    "SENTRY_ENABLE_LOGS",
    "SKIP_SSL_VERIFICATION",
    "STREAMING",
    "STRICT",
    "TLS_ENABLE",
    "TRUST_PROXY",
}
_COMMON_LETTERS = {
    "PORT": "p",
    "INTERFACE": "i",
    "BASE_PATH": "b",
    "APP_NAME": "a",
    "LOG_FORMAT": "l",
    "WORKERS": "w",
}


@dataclass(frozen=True)
class _Mode:
    """One of Unleash Edge's subcommands."""

    name: str
    tool: Tool
    purpose: str
    own_options: tuple[Option, ...]
    own_letters: Mapping[str, str]
    """The letter of each short flag, by variable."""
    helps: Mapping[str, str]


_MODES = (
    _Mode(
        name="edge",
        tool=unleash_edge.EDGE,
        purpose="The flags come from an Unleash server.",
        own_options=unleash_edge.EDGE_ONLY,
        helps=HELP,
        own_letters={
            "UPSTREAM_URL": "u",
            "TOKENS": "t",
            "PRETRUSTED_TOKENS": "p",
            "CUSTOM_CLIENT_HEADERS": "H",
            "FEATURES_REFRESH_INTERVAL_SECONDS": "f",
            "METRICS_INTERVAL_SECONDS": "m",
            "SKIP_SSL_VERIFICATION": "s",
            "BACKUP_FOLDER": "b",
        },
    ),
    _Mode(
        name="offline",
        tool=unleash_edge.OFFLINE,
        purpose="The flags come from a file.",
        own_options=unleash_edge.OFFLINE_ONLY,
        helps=OFFLINE_HELP,
        own_letters={
            "BOOTSTRAP_FILE": "b",
            "TOKENS": "t",
            "CLIENT_TOKENS": "c",
            "FRONTEND_TOKENS": "f",
            "RELOAD_INTERVAL": "r",
        },
    ),
)


def add_modes(group: click.Group, action: Callable[[Loader], None], *, verb: str) -> None:
    """Let the group take `[options] edge|offline [options]`, and run `action` on those settings.

    `verb` says what that does, for the help.
    """
    group.params += _make_flags(unleash_edge.COMMON, _COMMON_LETTERS, helps={})
    group.params.append(_markdown_help())
    for mode in _MODES:
        group.add_command(_ModeCommand(mode, action, verb))


def variables_from_flags() -> dict[str, str]:
    """The flags on this command line, as the variables that they stand in for."""
    # click shares `meta` between a group and its subcommand, so this has the flags of both.
    meta = click.get_current_context().meta
    variables: dict[str, str] = meta.setdefault(__name__, {})
    return variables


def all_variables() -> dict[str, str]:
    """The process's environment, with the flags laid over it."""
    return dict(os.environ) | variables_from_flags()


def flag_for(variable: str) -> str:
    return "--" + variable.lower().replace("_", "-")


class _ModeCommand(click.Command):
    """Makes its many flags only when they are needed, as a server keeps them for good."""

    def __init__(self, mode: _Mode, action: Callable[[Loader], None], verb: str) -> None:
        def run() -> None:
            variables = all_variables()
            action(lambda: mode.tool.load(variables))

        summary = f"{verb} the settings of `unleash-edge {mode.name}`."
        help_text = (
            f"{summary} {mode.purpose}\n\n"
            "Each option can also be a variable: BASE_PATH for --base-path. Unleash Edge's other "
            "options are accepted too, with a warning, unless ignoring one would be unsafe."
        )
        super().__init__(mode.name, callback=run, help=help_text, short_help=summary)
        self._mode = mode

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        self.params = self.params or _flags_of(self._mode)
        return super().get_params(ctx)


def _flags_of(mode: _Mode) -> list[click.Parameter]:
    # The mode's own letters win: -p is --port before `edge`, and --pretrusted-tokens after it.
    letters = dict(mode.own_letters)
    for variable, letter in _COMMON_LETTERS.items():
        if letter not in mode.own_letters.values():
            letters[variable] = letter

    return [
        *_make_flags(mode.own_options + unleash_edge.COMMON, letters, helps=mode.helps),
        _markdown_help(),
    ]


def _make_flags(
    options: Iterable[Option], letters: Mapping[str, str], *, helps: Mapping[str, str]
) -> list[click.Parameter]:
    """With no `helps`, all the flags are hidden. An unsupported flag is always hidden."""
    flags: list[click.Parameter] = []
    for option in options:
        for variable in option.names.split():
            spellings = [flag_for(variable)]
            if variable in letters:
                spellings.append(f"-{letters[variable]}")

            takes_value = variable not in _FLAGS_WITHOUT_A_VALUE
            flag = click.Option(
                spellings,
                # To click, False would mean that the value may be left out.
                is_flag=None if takes_value else True,
                multiple=takes_value,
                expose_value=False,
                callback=_record_flag,
                hidden=not helps or option.status == "unsupported",
                help=helps.get(variable),
            )
            flags.append(flag)
    return flags


def _markdown_help() -> click.Option:
    """Unleash Edge prints its help for --markdown-help. Ours does too, but not in Markdown."""

    def show_help(context: click.Context, _flag: click.Parameter, is_given: bool) -> None:
        if is_given:
            click.echo(context.get_help())
            context.exit()

    return click.Option(
        ["--markdown-help"], is_flag=True, hidden=True, expose_value=False, callback=show_help
    )


def _record_flag(_: click.Context, flag: click.Parameter, value: bool | tuple[str, ...]) -> None:
    if not value:
        return

    long_spelling = flag.opts[0]
    variable = long_spelling.removeprefix("--").upper().replace("-", "_")
    if value is True:
        variables_from_flags()[variable] = "true"
    else:
        variables_from_flags()[variable] = ",".join(value)
