"""A decision as Unleash's frontend SDKs read it, which they call a toggle."""

from dataclasses import dataclass

from edge.dialects.unleash import UNLEASH
from edge.engine.document import encode
from edge.engine.types import Decision, Json


def toggle(name: str, decision: Decision, *, as_edge: bool = False) -> dict[str, Json]:
    """With the members that Unleash's server sends or, if `as_edge`, those of Unleash Edge."""
    result = decision.native
    if decision.vendor != UNLEASH.name:
        result = _result_from_other_vendor(decision)

    enabled = result["enabled"]
    variant = {
        "name": result["variant"] or "disabled",
        "enabled": result["variant"] is not None,
    }

    if as_edge:
        variant["payload"] = result["payload"]
        return {
            "name": name,
            "enabled": enabled,
            "variant": variant,
            "impressionData": result["impressionData"],
            "impression_data": result["impressionData"],
        }

    if result["payload"]:
        variant["payload"] = result["payload"]
    variant["feature_enabled"] = enabled
    variant["featureEnabled"] = enabled
    return {
        "name": name,
        "enabled": enabled,
        "variant": variant,
        "impressionData": result["impressionData"],
    }


def _result_from_other_vendor(decision: Decision) -> dict[str, Json]:
    """A boolean is on when true. Any other value is on, and travels as the variant's payload."""
    value = decision.value
    if value is None or isinstance(value, bool):
        return {"enabled": value is True, "variant": None, "payload": None, "impressionData": False}

    if isinstance(value, str):
        payload = {"type": "string", "value": value}
    elif isinstance(value, int | float):
        payload = {"type": "number", "value": encode(value).decode()}
    else:
        payload = {"type": "json", "value": encode(value).decode()}

    return {
        "enabled": True,
        "variant": decision.variant or "default",
        "payload": payload,
        "impressionData": False,
    }


@dataclass(frozen=True, eq=False)
class ToggleRenderer:
    """Writes a decision as one item of the "toggles" list, with a comma before it."""

    with_disabled: bool
    as_edge: bool

    def __call__(self, name: str, decision: Decision) -> bytes:
        result = toggle(name, decision, as_edge=self.as_edge)
        if self.with_disabled or result["enabled"]:
            return b"," + encode(result)
        return b""


# By (with_disabled, as_edge). Each is made once, because a snapshot keeps what it has rendered
# under the renderer's identity.
RENDERERS = {
    (False, False): ToggleRenderer(with_disabled=False, as_edge=False),
    (False, True): ToggleRenderer(with_disabled=False, as_edge=True),
    (True, False): ToggleRenderer(with_disabled=True, as_edge=False),
    (True, True): ToggleRenderer(with_disabled=True, as_edge=True),
}
