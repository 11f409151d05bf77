import socket

from edge.dialects.unleash import UNLEASH
from edge.vendors.base import Vendor
from edge.vendors.unleash import document, upstream
from edge.vendors.unleash.flags import Lowerer
from edge.vendors.unleash.strategies import Strategies

VENDOR = Vendor(
    dialect=UNLEASH,
    read=document.read,
    read_file=document.read_file,
    lowerer=lambda: Lowerer(Strategies(socket.gethostname())),
    upstream=upstream.describe,
)
