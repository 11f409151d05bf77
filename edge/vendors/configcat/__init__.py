"""ConfigCat as a vendor."""

from edge.dialects.configcat import CONFIGCAT
from edge.vendors.base import Vendor
from edge.vendors.configcat import document, settings, upstream

VENDOR = Vendor(
    dialect=CONFIGCAT,
    read=document.read,
    read_file=document.read_file,
    find_file_mistakes=document.find_file_mistakes,
    lower=settings.lower,
    upstream=upstream.describe,
)
