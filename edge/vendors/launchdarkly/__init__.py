"""LaunchDarkly as a vendor."""

from edge.dialects.launchdarkly import LAUNCHDARKLY
from edge.vendors.base import Vendor
from edge.vendors.launchdarkly import document, flags, upstream

VENDOR = Vendor(
    dialect=LAUNCHDARKLY,
    read=document.read,
    read_file=document.read_file,
    lower=flags.lower,
    upstream=upstream.describe,
)
