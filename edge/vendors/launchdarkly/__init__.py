"""LaunchDarkly as a vendor."""

from edge.dialects.launchdarkly import LAUNCHDARKLY
from edge.environment.overriding import Overriding
from edge.vendors.base import Vendor
from edge.vendors.launchdarkly import document, flag_file, flags, overrides, upstream

VENDOR = Vendor(
    dialect=LAUNCHDARKLY,
    read=document.read,
    read_file=flag_file.read_file,
    find_file_mistakes=flag_file.find_mistakes,
    prepare_file=flag_file.prepare_to_serve,
    lower=flags.lower,
    upstream=upstream.describe,
    overriding=Overriding(overrides.rewrite, overrides.raise_versions),
)
