"""The one list of vendors, by the name that the config's `vendor` setting gives."""

from edge.vendors.base import Vendor
from edge.vendors.configcat import VENDOR as CONFIGCAT
from edge.vendors.launchdarkly import VENDOR as LAUNCHDARKLY
from edge.vendors.unleash import VENDOR as UNLEASH

VENDORS: dict[str, Vendor] = {
    UNLEASH.dialect.name: UNLEASH,
    LAUNCHDARKLY.dialect.name: LAUNCHDARKLY,
    CONFIGCAT.dialect.name: CONFIGCAT,
}
