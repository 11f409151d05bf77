import socket
from collections.abc import Mapping

from edge.dialects.unleash import UNLEASH
from edge.plugins import Strategy
from edge.vendors.base import Vendor
from edge.vendors.unleash import document, upstream
from edge.vendors.unleash.flags import Lowerer
from edge.vendors.unleash.strategies import Strategies


def _lowerer(custom: Mapping[str, Strategy]) -> Lowerer:
    return Lowerer(Strategies(socket.gethostname(), custom))


VENDOR = Vendor(
    dialect=UNLEASH,
    read=document.read,
    read_file=document.read_file,
    lower=_lowerer({}),
    with_strategies=_lowerer,
    upstream=upstream.describe,
)
