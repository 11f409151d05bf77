"""Custom strategies and context enrichers: Python functions that the config names.

They run on the event loop for every request, so they must be quick, and must not wait for I/O.
"""

import importlib
import inspect
import logging
import runpy
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import orjson

from edge import metrics
from edge.errors import ConfigError

log = logging.getLogger(__name__)

Strategy: TypeAlias = Callable[[Mapping[str, str], Mapping[str, str]], bool]
"""From the strategy's parameters and the context's fields: whether the strategy passes."""

Enricher: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any] | None]
"""From the context's attributes: those to add or replace, as JSON values."""


class Plugins:
    """Loads one environment's functions. One that raises fails alone, and is counted."""

    def __init__(self, environment: str, tally: metrics.Metrics) -> None:
        self._environment = environment
        self._tally = tally

    def strategy(self, reference: str) -> Strategy:
        return self._guarded(reference, bool, False)

    def enricher(self, reference: str) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
        # The round trip makes sure that rules only ever meet JSON.
        return self._guarded(
            reference, lambda added: orjson.loads(orjson.dumps(dict(added or {}))), {}
        )

    def _guarded(
        self, reference: str, convert: Callable[[Any], Any], on_error: Any
    ) -> Callable[..., Any]:
        function, name = _load(reference), reference.rpartition(":")[2]
        reported: set[type] = set()
        self._tally.add(metrics.PLUGIN_ERRORS, self._environment, name, amount=0)

        def call(*arguments: Mapping[str, Any]) -> Any:
            try:
                return convert(function(*map(MappingProxyType, arguments)))
            except Exception as error:
                self._tally.add(metrics.PLUGIN_ERRORS, self._environment, name)
                if type(error) not in reported:
                    reported.add(type(error))
                    # Its message could quote the context.
                    log.error(
                        "%s: %s raised %s; further ones are only counted",
                        self._environment,
                        reference,
                        type(error).__name__,
                    )
                return on_error

        return call


def _load(reference: str) -> Callable[..., Any]:
    home, _, name = reference.rpartition(":")
    try:
        function: Callable[..., Any] = (
            runpy.run_path(home) if home.endswith(".py") else vars(importlib.import_module(home))
        )[name]
    except Exception as error:
        raise ConfigError(
            f"{reference} cannot be loaded: {type(error).__name__}: {error}"
        ) from None
    if not callable(function) or inspect.iscoroutinefunction(function):
        raise ConfigError(f"{reference} must be a plain function, not an async one")
    return function
