"""Connects each environment to those that its settings name."""

from collections.abc import Mapping

from edge.engine.scope import NameFilter
from edge.environment.borrowing import Borrowing
from edge.environment.state import Environment


def link(environments: Mapping[str, Environment]) -> None:
    for environment in environments.values():
        settings = environment.settings

        environment.borrowing = None
        if settings.borrow is not None:
            wanted = NameFilter(frozenset(settings.borrow.flags), settings.borrow.prefixes)
            environment.borrowing = Borrowing(environments[settings.borrow.lender], wanted)

        environment.compared_with = None
        if settings.compare_with is not None:
            environment.compared_with = environments[settings.compare_with]
