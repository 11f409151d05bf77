"""Each vendor's form of a context, and of its keys and addresses.

A vendor's api reads contexts in that form, and its rules test them. Neither may import the other,
so what both need is here. The functions that read a context run on every request.
"""

from functools import cache
from importlib import import_module

from edge.dialects.base import Dialect


@cache
def dialect_of(vendor: str) -> Dialect:
    """It is in the module of the vendor's name, under that name in capitals."""
    dialect: Dialect = getattr(import_module(f"{__name__}.{vendor}"), vendor.upper())
    return dialect
