"""Calls to upstreams."""
