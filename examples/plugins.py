"""A custom strategy and a context enricher. docs/unleash.md shows how the config names them."""

from collections.abc import Mapping


def minimum_basket(parameters: Mapping[str, str], context: Mapping[str, str]) -> bool:
    """Passes when the basket is worth at least the strategy's `amount`."""
    return float(context.get("basketValue", "0")) >= float(parameters["amount"])


def company_from_email(context: Mapping[str, object]) -> dict[str, str]:
    """Lets rules target `company`, which the apps do not send."""
    _, at, domain = str(context.get("email", "")).rpartition("@")
    return {"company": domain.lower()} if at else {}
