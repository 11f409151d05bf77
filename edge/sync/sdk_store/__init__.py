"""Keeps flags and big segments in Redis, where LaunchDarkly's server-side SDKs read them.

It is imported only for an environment that has `sdk_redis_prefix`.
"""
