"""Unleash Edge's command line. Each flag only stands in for its variable."""

import os
from collections.abc import Callable, Iterable, Mapping

import click

from edge.config.foreign import unleash_edge
from edge.config.foreign.table import Option
from edge.config.toml import LoadedConfig

_MODES = (
    ("edge", unleash_edge.EDGE, unleash_edge.EDGE_ONLY, unleash_edge.EDGE_SHORT_FLAGS),
    ("offline", unleash_edge.OFFLINE, unleash_edge.OFFLINE_ONLY, unleash_edge.OFFLINE_SHORT_FLAGS),
)


def add_modes(group: click.Group, use: Callable[[Callable[[], LoadedConfig]], None]) -> None:
    """Lets the group take `[options] edge|offline [options]`."""
    group.params += _flags(unleash_edge.COMMON, unleash_edge.COMMON_SHORT_FLAGS, hidden=True)
    for name, tool, own, short in _MODES:
        free = {
            key: letter
            for key, letter in unleash_edge.COMMON_SHORT_FLAGS.items()
            if letter not in short.values()
        }

        def run(load: Callable[[Mapping[str, str]], LoadedConfig] = tool.load) -> None:
            variables = {**os.environ, **given_flags()}
            use(lambda: load(variables))

        flags = _flags((*own, *unleash_edge.COMMON), short | free, hidden=False)
        group.add_command(
            click.Command(
                name,
                callback=run,
                params=flags,
                help=f"As `unleash-edge {name}`, with its flags and variables.",
            )
        )


def given_flags() -> dict[str, str]:
    given: dict[str, str] = click.get_current_context().meta.setdefault(__name__, {})
    return given


def _flags(
    options: Iterable[Option], short: Mapping[str, str], *, hidden: bool
) -> list[click.Parameter]:
    return [
        click.Option(
            [
                f"--{name.lower().replace('_', '-')}",
                *([f"-{short[name]}"] if name in short else []),
            ],
            is_flag=name in unleash_edge.SWITCHES,
            multiple=name not in unleash_edge.SWITCHES,
            expose_value=False,
            callback=_note,
            hidden=hidden or option.status == "missing",
            help=option.note,
        )
        for option in options
        for name in option.names.split()
    ]


def _note(_: click.Context, flag: click.Parameter, value: bool | tuple[str, ...]) -> None:
    if value:
        given_flags()[flag.opts[0][2:].upper().replace("-", "_")] = (
            "true" if value is True else ",".join(value)
        )
