"""The one list of vendors."""

from edge.vendors.base import Vendor
from edge.vendors.configcat import VENDOR as CONFIGCAT
from edge.vendors.launchdarkly import VENDOR as LAUNCHDARKLY
from edge.vendors.unleash import VENDOR as UNLEASH

VENDORS: dict[str, Vendor] = {
    vendor.dialect.name: vendor for vendor in (UNLEASH, LAUNCHDARKLY, CONFIGCAT)
}
