"""Tokens that the config does not list are checked with the upstream here."""
