"""`flag-edge eval`: fetches an environment's flags once, and prints what one context gets."""

import asyncio
import difflib
from collections.abc import Mapping

import click
import orjson

from edge import logs
from edge.app import new_environment
from edge.config.model import Config, EnvironmentSettings
from edge.config.show import secrets_of
from edge.dialects import ofrep
from edge.engine.explain import Explanation
from edge.engine.scope import Scope
from edge.engine.tree import FLAG, Key
from edge.engine.types import Decision
from edge.errors import EdgeError, printable
from edge.server.parsing import parse_object
from edge.sync.sources import fetch_once

# What starts a step of an explanation, by whether it holds. None is for a step that tests nothing.
_STEP_LABELS = {True: "yes  ", False: "no   ", None: ""}


def evaluate_and_print(
    config: Config,
    *,
    environment_name: str | None,
    context_json: str,
    flag: str | None,
    explain: bool,
    as_json: bool,
) -> None:
    logs.configure(config.server.log_format, "warning", secrets_of(config))
    context_bytes = context_json.encode(errors="replace")
    ofrep_context = parse_object(context_bytes, config.limits.context_depth)

    settings = _choose_environment(config, environment_name)
    environment = new_environment(settings)
    document = asyncio.run(fetch_once(config, settings))
    asyncio.run(environment.update(document))
    snapshot = environment.snapshot
    assert snapshot is not None

    dialect, attributes = ofrep.read(ofrep_context)
    context = environment.context(dialect, attributes)
    decisions = snapshot.decisions(context, Scope())
    if flag is not None:
        decisions = {flag: _decision_of(flag, decisions)}

    explainer = environment.explainer(snapshot, context)
    explanations = {}
    if explain:
        for name in decisions:
            explanations[name] = explainer.explain(Key(FLAG, name))

    if not as_json:
        _print_text(decisions, explanations)
    elif explain:
        _print_json(explanations)
    else:
        _print_json(_as_json_results(decisions))


def _choose_environment(config: Config, name: str | None) -> EnvironmentSettings:
    if name is None and len(config.environments) == 1:
        return config.environments[0]

    for settings in config.environments:
        if settings.name == name:
            return settings

    names = ", ".join(settings.name for settings in config.environments)
    raise EdgeError(f"pass --environment with one of: {names}")


def _decision_of(flag: str, decisions: Mapping[str, Decision]) -> Decision:
    if flag in decisions:
        return decisions[flag]

    message = f"there is no flag {flag!r}"
    close_matches = difflib.get_close_matches(flag, decisions, n=1)
    if close_matches:
        message += f"; the nearest is {close_matches[0]!r}"
    raise EdgeError(message)


def _as_json_results(decisions: Mapping[str, Decision]) -> dict[str, object]:
    results: dict[str, object] = {}
    for name, decision in decisions.items():
        results[name] = {
            "value": decision.value,
            "variant": decision.variant,
            "reason": decision.reason,
        }
    return results


def _print_json(value: object) -> None:
    click.echo(orjson.dumps(value, option=orjson.OPT_INDENT_2))


def _print_text(decisions: Mapping[str, Decision], explanations: Mapping[str, Explanation]) -> None:
    name_width = max((len(name) for name in decisions), default=0)

    for name, decision in decisions.items():
        if decision.value is None:
            value = "(the caller's default)"
        else:
            value = orjson.dumps(decision.value).decode()
        _print_line(f"{name:<{name_width}}  {value}  [{decision.variant}, {decision.reason}]")

        if name in explanations:
            _print_explanation(explanations[name])


def _print_explanation(explanation: Explanation) -> None:
    for step in explanation.steps:
        indent = "  " * (step.depth + 1)
        label = _STEP_LABELS[step.holds]
        _print_line(f"{indent}{label}{step.text}")

    for hint in explanation.hints:
        _print_line(f"  hint: {hint}")


def _print_line(text: str) -> None:
    click.echo(printable(text))
