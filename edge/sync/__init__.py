"""All I/O with upstreams, files and stores, written once for every vendor.

The modules here bring flags in. `tokens`, `usage` and `backup` do what their names say, and
`sdk_store` writes to the Redis that LaunchDarkly's SDKs read. `manager` runs them all, for each
environment.
"""
