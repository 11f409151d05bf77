"""Unleash as a vendor. Its rules mean what they do in Yggdrasil, the engine of Unleash's SDKs."""

import socket
from collections.abc import Mapping

from edge.dialects.unleash import UNLEASH
from edge.environment.overriding import Overriding
from edge.plugins import Strategy
from edge.vendors.base import Vendor
from edge.vendors.unleash import document, flag_file, overrides, upstream
from edge.vendors.unleash.flags import Lowerer
from edge.vendors.unleash.strategies import Strategies


def _new_lowerer(custom_strategies: Mapping[str, Strategy]) -> Lowerer:
    return Lowerer(Strategies(socket.gethostname(), custom_strategies))


VENDOR = Vendor(
    dialect=UNLEASH,
    read=document.read,
    read_file=flag_file.read_file,
    find_file_mistakes=flag_file.find_mistakes,
    lower=_new_lowerer(custom_strategies={}),
    lower_with_strategies=_new_lowerer,
    upstream=upstream.describe,
    overriding=Overriding(overrides.rewrite),
)
