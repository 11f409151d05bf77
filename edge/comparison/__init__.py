"""Compares what two environments give the same users, for `flag-edge compare` and `compare_with`.

A server needs only `sdk_view` and `sides`. The rest is for the command, and is imported by it.
"""
