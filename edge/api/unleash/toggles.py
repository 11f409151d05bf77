"""A decision as Unleash's frontend SDKs read it."""

from dataclasses import dataclass

from edge.engine.document import encode
from edge.engine.types import Decision, Json


def toggle(name: str, decision: Decision) -> dict[str, Json]:
    result = decision.native or {"enabled": False, "variant": None, "payload": None, "impressionData": False}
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
