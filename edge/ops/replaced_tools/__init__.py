"""Probes and status in the formats of the tools that Flag Edge replaces, one module for each.

With these, the health checks and dashboards that were set up for such a tool keep working.
"""
