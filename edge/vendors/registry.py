"""The one list of vendors, by the name that the config's `vendor` setting gives."""

from collections.abc import Iterator, Mapping
from importlib import import_module

from edge.vendors.base import Vendor

_PACKAGES = {
    "unleash": "edge.vendors.unleash",
    "launchdarkly": "edge.vendors.launchdarkly",
    "configcat": "edge.vendors.configcat",
}


class _Vendors(Mapping[str, Vendor]):
    """Imports a vendor when it is first asked for, so that the others take no memory."""

    def __getitem__(self, name: str) -> Vendor:
        vendor: Vendor = import_module(_PACKAGES[name]).VENDOR
        return vendor

    def __iter__(self) -> Iterator[str]:
        return iter(_PACKAGES)

    def __len__(self) -> int:
        return len(_PACKAGES)


VENDORS = _Vendors()
