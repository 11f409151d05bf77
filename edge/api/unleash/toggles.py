"""A decision as Unleash's frontend SDKs read it."""

from dataclasses import dataclass
from itertools import product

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
        payload = {
            "type": "number" if isinstance(value, int | float) else "json",
            "value": encode(value).decode(),
        }
    return {
        "enabled": True,
        "variant": decision.variant or "default",
        "payload": payload,
        "impressionData": False,
    }


def toggle(name: str, decision: Decision, *, as_edge: bool = False) -> dict[str, Json]:
    result = decision.native if decision.vendor == UNLEASH.name else _foreign(decision)
    enabled = result["enabled"]
    variant = {"name": result["variant"] or "disabled", "enabled": result["variant"] is not None}
    if as_edge:
        impression_data = dict.fromkeys(
            ("impressionData", "impression_data"), result["impressionData"]
        )
        return {
            "name": name,
            "enabled": enabled,
            "variant": variant | {"payload": result["payload"]},
            **impression_data,
        }
    if result["payload"]:
        variant["payload"] = result["payload"]
    variant |= {"feature_enabled": enabled, "featureEnabled": enabled}
    return {
        "name": name,
        "enabled": enabled,
        "variant": variant,
        "impressionData": result["impressionData"],
    }


@dataclass(frozen=True, eq=False)
class ToggleRenderer:
    with_disabled: bool
    as_edge: bool

    def __call__(self, name: str, decision: Decision) -> bytes:
        result = toggle(name, decision, as_edge=self.as_edge)
        return b"," + encode(result) if self.with_disabled or result["enabled"] else b""


RENDERERS = {options: ToggleRenderer(*options) for options in product((False, True), repeat=2)}
