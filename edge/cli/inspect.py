"""The commands that look at a config without serving it."""

import asyncio
import difflib
from pathlib import Path

import click
import orjson

from edge import logs
from edge.app import check_resources, new_environment
from edge.config.model import Config, EnvironmentSettings
from edge.config.show import as_portable_toml, as_toml, secrets_of
from edge.config.toml import LoadedConfig
from edge.dialects import ofrep
from edge.engine.explain import Explanation
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FLAG, Key
from edge.errors import EdgeError
from edge.metrics import Metrics
from edge.server.parsing import parse_object
from edge.sync.environment_sync import EnvironmentSync, SyncCallbacks
from edge.sync.files import read_flag_file
from edge.vendors.registry import VENDORS


def check(loaded: LoadedConfig, *, portable: bool) -> None:
    config, notes = loaded.config, list(loaded.warnings)
    check_resources(config)
    for settings in config.environments:
        environment = new_environment(settings)
        if not any(settings.keys.values()) and not (
            settings.vendor == "unleash" and settings.token
        ):
            notes.append(f"{settings.name}: lists no keys for SDKs")
        if settings.file:
            vendor = VENDORS[settings.vendor]
            document = read_flag_file(Path(settings.file), vendor, config.limits.document_bytes)
            notes.append(f"{settings.name}: {len(document.flags)} flags in {settings.file}")
            notes += [
                f"{settings.name}: {it}" for it in Snapshot(document, environment.lower).problems
            ]
    click.echo(as_portable_toml(config, loaded.variables) if portable else as_toml(config))
    for note in notes:
        click.echo(f"# {logs.printable(note)}")


def evaluate(
    config: Config,
    name: str | None,
    context: str,
    flag: str | None,
    *,
    explain: bool,
    as_json: bool,
) -> None:
    logs.configure(config.server.log_format, "warning", secrets_of(config))
    attributes = parse_object(context.encode(errors="replace"), config.limits.context_depth)
    environment = new_environment(_chosen(config, name))
    snapshot = asyncio.run(
        EnvironmentSync(config, environment, SyncCallbacks(), Metrics()).fetch_once()
    )
    asked = environment.context(*ofrep.read(attributes))
    decisions = snapshot.decisions(asked, Scope())
    if flag is not None:
        if flag not in decisions:
            nearest = difflib.get_close_matches(flag, decisions, n=1)
            raise EdgeError(
                f"there is no flag {flag!r}" + "".join(f"; the nearest is {it!r}" for it in nearest)
            )
        decisions = {flag: decisions[flag]}
    explainer = environment.explainer(snapshot, asked)
    stories = {key: explainer.explain(Key(FLAG, key)) for key in decisions} if explain else {}
    if as_json:
        results = {
            key: {"value": it.value, "variant": it.variant, "reason": it.reason}
            for key, it in decisions.items()
        }
        click.echo(orjson.dumps(stories or results, option=orjson.OPT_INDENT_2))
        return
    width = max(map(len, decisions), default=0)
    for key, decision in decisions.items():
        value = (
            "(the caller's default)"
            if decision.value is None
            else orjson.dumps(decision.value).decode()
        )
        click.echo(
            logs.printable(f"{key:<{width}}  {value}  [{decision.variant}, {decision.reason}]")
        )
        if explain:
            _tell(stories[key])


def _tell(story: Explanation) -> None:
    for line in story.steps:
        mark = {True: "yes  ", False: "no   ", None: ""}[line.holds]
        click.echo(logs.printable(f"{'  ' * (line.depth + 1)}{mark}{line.text}"))
    for hint in story.hints:
        click.echo(logs.printable(f"  hint: {hint}"))


def _chosen(config: Config, name: str | None) -> EnvironmentSettings:
    matching = [settings for settings in config.environments if name in (None, settings.name)]
    if len(matching) != 1:
        raise EdgeError(
            f"pass --environment with one of: {', '.join(it.name for it in config.environments)}"
        )
    return matching[0]
