"""A decision as Unleash's frontend SDKs read it."""

from dataclasses import dataclass

from edge.dialects.unleash import UNLEASH
from edge.engine.document import encode
from edge.engine.types import Decision, Json


def _foreign(decision: Decision) -> dict[str, Json]:
    """A boolean is on when true. Any other value is on, and travels as the variant's payload."""
    value = decision.value
    if value is None or isinstance(value, bool):
        return {"enabled": value is True, "variant": None, "payload": None, "impressionData": False}
    if isinstance(value, str):
        payload = {"type": "string", "value": value}
    else:
        payload = {"type": "number" if isinstance(value, int | float) else "json", "value": encode(value).decode()}
    return {"enabled": True, "variant": decision.variant or "default", "payload": payload, "impressionData": False}


def toggle(name: str, decision: Decision) -> dict[str, Json]:
    result = decision.native if decision.vendor == UNLEASH.name else _foreign(decision)
    enabled = result["enabled"]
    variant = {"name": result["variant"] or "disabled", "enabled": result["variant"] is not None}
    if result["payload"]:
        variant["payload"] = result["payload"]
    variant |= {"feature_enabled": enabled, "featureEnabled": enabled}
    return {"name": name, "enabled": enabled, "variant": variant, "impressionData": result["impressionData"]}


@dataclass(frozen=True, eq=False)
class ToggleRenderer:
    with_disabled: bool

    def __call__(self, name: str, decision: Decision) -> bytes:
        result = toggle(name, decision)
        return b"," + encode(result) if self.with_disabled or result["enabled"] else b""


ENABLED = ToggleRenderer(with_disabled=False)
ALL = ToggleRenderer(with_disabled=True)
