"""What each vendor's rules mean, and which calls fetch them. It does no I/O.

A vendor's folder has the name that the config's `vendor` setting gives, and holds its `VENDOR`.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import get_args

from edge.config.model import VendorName
from edge.vendors.base import Vendor


class _Vendors(Mapping[str, Vendor]):
    """Imports a vendor when it is first asked for, so that the others take no memory."""

    def __getitem__(self, name: str) -> Vendor:
        vendor: Vendor = import_module(f"{__name__}.{name}").VENDOR
        return vendor

    def __iter__(self) -> Iterator[str]:
        return iter(get_args(VendorName))

    def __len__(self) -> int:
        return len(get_args(VendorName))


VENDORS = _Vendors()
