"""Words a failure of Redis so that it says what to change, and shows nothing that is stored."""

import ssl

from redis.exceptions import (
    AuthenticationError,
    MovedError,
    NoPermissionError,
    ReadOnlyError,
    RedisError,
)

from edge.config.model import BackupSettings
from edge.transport.tls import WRONG_NAME_CODES

# Before this, the library quotes the failed command, which holds the secret rules.
_END_OF_QUOTED_COMMAND = "of pipeline caused error: "

_ANNOUNCE_NAMES = (
    "the master's certificate must be for the address that Sentinel gives out. If it is for a DNS "
    "name, set `sentinel resolve-hostnames yes` and `sentinel announce-hostnames yes` in each "
    "Sentinel, and use that name in `sentinel monitor` and in each Redis's `replica-announce-ip`"
)


class RedisStoreError(Exception):
    """Every way that was tried has failed."""

    def __init__(self, failures: list[str]) -> None:
        super().__init__(". Also: ".join(dict.fromkeys(failures)))


def describe_for_master(error: RedisError, settings: BackupSettings, permissions: str) -> str:
    advice: str | None
    if isinstance(error, AuthenticationError):
        advice = "check backup.redis_username and redis_password, or the login in backup.redis_url"
    elif isinstance(error, NoPermissionError):
        advice = f"grant the Redis user {permissions}"
    elif isinstance(error, ReadOnlyError):
        advice = "unless a failover is under way, point backup.redis_url at the master"
    elif isinstance(error, MovedError) and not settings.redis_cluster:
        advice = "this is a cluster; set backup.redis_cluster = true"
    elif settings.redis_sentinels:
        advice = _tls_advice(error, on_mismatch=_ANNOUNCE_NAMES)
    else:
        advice = _tls_advice(error, on_mismatch="use the certificate's name in backup.redis_url")
    return _describe(error, advice)


def describe_for_sentinel(error: RedisError) -> str:
    if isinstance(error, AuthenticationError):
        return _describe(error, "check backup.redis_sentinel_password")

    on_mismatch = "use the certificate's name in backup.redis_sentinels"
    return _describe(error, _tls_advice(error, on_mismatch=on_mismatch))


def _tls_advice(error: RedisError, *, on_mismatch: str) -> str | None:
    cause = error.__context__
    if isinstance(cause, FileNotFoundError):
        return "backup.redis_ca_file must be a file that exists"
    if not isinstance(cause, ssl.SSLCertVerificationError):
        return None
    if cause.verify_code in WRONG_NAME_CODES:
        return on_mismatch
    return "the certificate must be in date, and from a public CA or that in backup.redis_ca_file"


def _describe(error: RedisError, advice: str | None) -> str:
    cause = str(error).rpartition(_END_OF_QUOTED_COMMAND)[2].rstrip(".")
    if advice:
        return f"{cause}; {advice}"
    return cause
