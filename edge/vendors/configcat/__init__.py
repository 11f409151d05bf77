"""ConfigCat as a vendor."""

from edge.dialects.configcat import CONFIGCAT
from edge.environment.overriding import Overriding
from edge.vendors.base import Vendor
from edge.vendors.configcat import document, overrides, settings, upstream

VENDOR = Vendor(
    dialect=CONFIGCAT,
    read=document.read,
    read_file=document.read_file,
    find_file_mistakes=document.find_file_mistakes,
    lower=settings.lower,
    upstream=upstream.describe,
    overriding=Overriding(overrides.rewrite),
)
