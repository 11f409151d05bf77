"""Custom strategies and context enrichers: Python functions that the config names.

They run on the event loop for every request, so they must be quick, and must not wait for I/O.
"""

import logging
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import orjson

from edge.metrics import PLUGIN_ERRORS, Metrics
from edge.plugins.code import PluginCode

log = logging.getLogger(__name__)

Strategy: TypeAlias = Callable[[Mapping[str, str], Mapping[str, str]], bool]
"""From the strategy's parameters and the context's fields: whether the strategy passes."""

Enricher: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any] | None]
"""From the context's attributes: those to add or replace, as JSON values."""


class Plugins:
    """Loads one environment's functions. One that raises fails alone, and is counted."""

    def __init__(self, environment: str, tally: Metrics, code: PluginCode | None = None) -> None:
        self._code = code or PluginCode()
        self._environment = environment
        self._metrics = tally

    def strategy(self, reference: str) -> Strategy:
        return self._load_guarded(reference, convert=bool, on_error=False)

    def enricher(self, reference: str) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
        return self._load_guarded(reference, convert=_as_json_object, on_error={})

    def _load_guarded(
        self, reference: str, *, convert: Callable[[Any], Any], on_error: Any
    ) -> Callable[..., Any]:
        function = self._code.load(reference)
        name = reference.rpartition(":")[2]
        logged_errors: set[type] = set()
        self._metrics.add(PLUGIN_ERRORS, self._environment, name, amount=0)

        def guarded(*arguments: Mapping[str, Any]) -> Any:
            read_only_arguments = map(MappingProxyType, arguments)
            try:
                return convert(function(*read_only_arguments))
            except (Exception, SystemExit) as error:
                self._metrics.add(PLUGIN_ERRORS, self._environment, name)
                if type(error) not in logged_errors:
                    logged_errors.add(type(error))
                    # The error's message could quote the context, so only its type is logged.
                    cause = f"{reference} raised {type(error).__name__}"
                    log.error("%s: %s; further ones are only counted", self._environment, cause)
                return on_error

        return guarded


def _as_json_object(attributes: Mapping[str, Any] | None) -> Any:
    """The round trip makes sure that rules only ever meet JSON."""
    # Plug-ins rely on the types that orjson takes, and on how it writes them.
    return orjson.loads(orjson.dumps(dict(attributes or {})))  # noqa: TID251
