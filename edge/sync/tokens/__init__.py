"""Tokens that the config does not list are checked with the upstream here."""

from edge.sync.tokens.verdicts import digest

__all__ = ["digest"]
