"""OpenFeature's context, which is the shared form itself."""

from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.dialects.launchdarkly import LAUNCHDARKLY, read_context
from edge.engine.types import Attributes, Json
from edge.errors import ContextError

SHARED = Dialect("ofrep", dict, dict, identity=lambda shared: as_text(shared.get("targetingKey")))


def read(context: Json) -> tuple[Dialect, Attributes]:
    """One that has a `kind` is a LaunchDarkly context, whose key may be the targetingKey."""
    if context is None:
        return SHARED, {}
    if not isinstance(context, dict):
        raise ContextError(
            '"context" must be an object, such as {"context": {"targetingKey": "u1"}}'
        )
    if context.get("kind") is None:
        return SHARED, context
    given = dict(context)
    key = given.pop("targetingKey", None)
    if key and given["kind"] != "multi":
        given["key"] = key
    return LAUNCHDARKLY, read_context(given)
