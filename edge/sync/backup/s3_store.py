"""Backups in S3, or in a server with its API. It is imported only when it is used."""

import os
from collections.abc import Callable
from threading import Lock
from typing import Any

import botocore.session
from botocore.config import Config
from botocore.exceptions import ClientError
from botocore.loaders import create_loader

from edge.config.model import BackupSettings

TIMEOUT = 2

_ADVICE_BY_CODE = {
    "AccessDenied": "allow s3:GetObject and s3:PutObject on its objects, and s3:ListBucket on it",
    "NoSuchBucket": "create the bucket, or correct backup.s3_bucket",
    "PermanentRedirect": "set AWS_REGION to the bucket's region",
    "PreconditionFailed": "another replica wrote at the same time, so this is tried again",
}

# A loader holds megabytes that describe the API, so all environments take turns at this one.
_loader = create_loader()
_loader_lock = Lock()


class S3StoreError(Exception):
    """S3 has refused a call."""


class S3Store:
    """A `Store` with an object for each backup."""

    def __init__(self, settings: BackupSettings) -> None:
        self._settings = settings
        self._made_client: Any = None

    def read(self, name: str) -> bytes | None:
        try:
            data, _etag = self._get(name)
        except ClientError as error:
            raise _with_advice(error) from None
        return data

    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        try:
            self._update(name, change)
        except ClientError as error:
            raise _with_advice(error) from None

    def _update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        denial = None
        try:
            stored, etag = self._get(name)
        except ClientError as error:
            # Without s3:ListBucket, S3 denies what is absent. The condition makes sure that it is.
            if _code_of(error) != "AccessDenied":
                raise
            stored, etag = None, None
            denial = error

        data = change(stored)
        # If another replica has written in between, this raises. The next attempt starts afresh.
        condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        try:
            self._client.put_object(**self._place_of(name), Body=data, **condition)
        except ClientError as error:
            if denial and _code_of(error) == "PreconditionFailed":
                raise denial from None
            # Some servers lack conditions. There, the last replica to write wins.
            if _code_of(error) != "NotImplemented":
                raise
            self._client.put_object(**self._place_of(name), Body=data)

    def _get(self, name: str) -> tuple[bytes | None, str | None]:
        """The object and its ETag."""
        try:
            reply = self._client.get_object(**self._place_of(name))
        except ClientError as error:
            if _code_of(error) == "NoSuchKey":
                return None, None
            raise
        return reply["Body"].read(), reply["ETag"]

    def _place_of(self, name: str) -> dict[str, str | None]:
        return {"Bucket": self._settings.s3_bucket, "Key": f"{self._settings.s3_prefix}{name}.json"}

    @property
    def _client(self) -> Any:
        """Made at first use, in the store's thread, as looking for credentials can block."""
        if self._made_client is None:
            self._made_client = _new_client(self._settings)
        return self._made_client


def _new_client(settings: BackupSettings) -> Any:
    config = Config(
        connect_timeout=TIMEOUT,
        read_timeout=TIMEOUT,
        # The caller tries again. Retries here would use up its time, and hide the cause.
        retries={"total_max_attempts": 1},
        s3={"addressing_style": "path" if settings.s3_path_style else "auto"},
        # Many servers with S3's API refuse the checksums that the library adds by default.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    session = botocore.session.get_session()
    session.register_component("data_loader", _loader)
    # A client that was made without credentials would never look for them again.
    if session.get_credentials() is None:
        raise S3StoreError("no AWS credentials were found; set a role, or AWS_ACCESS_KEY_ID")

    with _loader_lock:
        return session.create_client(
            "s3",
            endpoint_url=settings.s3_url,
            # Most of AWS's SDKs read this variable, but Python's does not.
            region_name=os.environ.get("AWS_REGION") or None,
            config=config,
        )


def _code_of(error: ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code", ""))


def _with_advice(error: ClientError) -> S3StoreError:
    """The server's own message is left out, as it can quote the request's signature."""
    code = _code_of(error)
    advice = _ADVICE_BY_CODE.get(code, "check the bucket, the region and the credentials")
    return S3StoreError(f"S3 answered {code}; {advice}")
