"""All I/O with upstreams, files and stores, written once for every vendor.

`manager` runs an `environment_sync` for each environment. That follows the `sources` of its flags,
and runs its `backup`, its `usage` and its vendor's own jobs, which `vendor_jobs` describes.
"""
