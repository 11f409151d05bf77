"""Explains what an SDK's request gets, for `/admin/explain`, the console and `flag-edge eval`."""
