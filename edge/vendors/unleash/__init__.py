"""Unleash as a vendor. Its rules mean what they do in Yggdrasil, the engine of Unleash's SDKs."""

import socket
from collections.abc import Mapping

from edge.dialects.unleash import UNLEASH
from edge.plugins import Strategy
from edge.vendors.base import Vendor
from edge.vendors.unleash import document, upstream
from edge.vendors.unleash.flags import Lowerer
from edge.vendors.unleash.strategies import Strategies


def _new_lowerer(custom_strategies: Mapping[str, Strategy]) -> Lowerer:
    return Lowerer(Strategies(socket.gethostname(), custom_strategies))


VENDOR = Vendor(
    dialect=UNLEASH,
    read=document.read,
    read_file=document.read_file,
    lower=_new_lowerer(custom_strategies={}),
    lower_with_strategies=_new_lowerer,
    upstream=upstream.describe,
)
