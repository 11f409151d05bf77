"""The state for a command that answers once. It reads upstreams and backups, and writes nothing."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from edge.app import new_environment
from edge.config.identity import backup_name_of
from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.errors import RefusalError, SyncError
from edge.metrics import Metrics
from edge.refused_keys import Cause
from edge.server.state import ServerState, Services
from edge.sync.backup import dates
from edge.sync.backup.format import Backup, parse
from edge.sync.backup.store_calls import StoreCalls, StoreError
from edge.sync.backup.stores import open_store
from edge.sync.http.client import UpstreamClient
from edge.sync.overrider import Reading
from edge.sync.signing_keys import fetch_key_set, saved_keys_of
from edge.sync.sources import fetch_once
from edge.sync.tokens.checks import CheckResult, TokenChecker
from edge.sync.tokens.verdicts import Outcome, digest
from edge.tasks import cancel_and_wait
from edge.vendors import VENDORS
from edge.vendors.base import TokenValidation

log = logging.getLogger(__name__)

CONNECT_SECONDS = 3


def new_state(config: Config) -> ServerState:
    """Its environments have no flags until `flags_loaded` is entered."""
    environments = {
        settings.name: new_environment(settings, config=config) for settings in config.environments
    }
    services = Services.elsewhere(_no_server)._replace(tokens=_TokenChecks(config))
    return ServerState(config, environments, services=services, metrics=Metrics())


async def _no_server(service: str, method: str, *_arguments: object) -> None:
    raise NotImplementedError(f"{service}.{method} needs a running server")


@asynccontextmanager
async def flags_loaded(
    config: Config, environments: list[Environment], *, with_overrides: bool = True
) -> AsyncIterator[None]:
    """Makes these environments, and those that they borrow from, ready to evaluate."""
    lenders = [
        environment.borrowing.lender for environment in environments if environment.borrowing
    ]
    async with AsyncExitStack() as stack:
        for environment in dict.fromkeys(lenders + environments):
            await load_flags(config, environment, with_overrides=with_overrides)
            await stack.enter_async_context(_reading_big_segments(environment))
        yield


async def load_flags(
    config: Config,
    environment: Environment,
    *,
    with_overrides: bool = True,
    timeout: float | None = None,
) -> None:
    document = await vendors_flags(config, environment, timeout)
    if with_overrides and environment.settings.overrides:
        document = _overridden(document, environment, environment.settings.overrides)
    await environment.update(document)


async def vendors_flags(
    config: Config, environment: Environment, timeout: float | None = None
) -> Document:
    """From the upstream or, if that fails, from the backup. Raises SyncError."""
    settings = environment.settings
    try:
        async with asyncio.timeout(timeout):
            return await fetch_once(config, settings)
    except TimeoutError:
        error = SyncError(f"the upstream gave no flags within {timeout} s")
    except SyncError as failure:
        error = failure

    backup = await _read_backup(config, settings)
    if backup is None:
        raise error
    age = dates.age_of(backup.as_of)
    log.warning("%s: using the backup, which is %.0f s old, as %s", settings.name, age, error)
    return Document.merged(backup.parts)


async def load_signing_keys(config: Config, environment: Environment) -> None:
    """From the provider or, if that fails, from the backup."""
    verifier = environment.verifier
    if verifier is None or verifier.settings.secret:
        return

    try:
        verifier.use_key_set(await fetch_key_set(config, verifier.settings))
    except SyncError as error:
        log.warning("%s: only signing keys in the backup can be used: %s", environment.name, error)
        store = saved_keys_of(config, verifier.settings, environment.name, Metrics())
        with suppress(StoreError):
            if store and (key_set := await store.read()):
                verifier.use_key_set(key_set)


def _overridden(vendors: Document, environment: Environment, path: str) -> Document:
    reading = Reading.of(Path(path))
    outcome = environment.overriding.apply(vendors, reading.entries, served=Document())
    for problem in environment.override_problems(outcome, repeated=reading.repeated):
        log.warning("%s: %s", environment.name, problem)
    return outcome.document


@asynccontextmanager
async def _reading_big_segments(environment: Environment) -> AsyncIterator[None]:
    memberships = environment.memberships
    if memberships is None or not environment.needs_memberships():
        yield
        return

    running = memberships.run(is_needed=lambda: True, on_change=lambda _hashes: None)
    task = asyncio.create_task(running)
    try:
        # Connecting may take longer than a request would wait.
        with suppress(TimeoutError):
            async with asyncio.timeout(CONNECT_SECONDS):
                await memberships.has_answered.wait()
        yield
    finally:
        await cancel_and_wait([task])


class _TokenChecks:
    """Checks a token that the config does not list, as a server that has just started would."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._refusal = (Cause.UNKNOWN, "")

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        is_unchecked = False
        for settings in self._config.environments:
            if settings.token is None or not settings.validate_tokens:
                continue
            upstream = VENDORS[settings.vendor].upstream(self._config, settings, settings.token)
            if upstream.validation is None or not upstream.validation.concerns(token):
                continue

            result = await self._check(token, settings, upstream.validation)
            if result.outcome is Outcome.FAILED:
                is_unchecked = True
            elif result.outcome is Outcome.REVOKED:
                self._refusal = (Cause.REVOKED, settings.name)
            elif result.scope is None:
                self._refusal = (Cause.REJECTED, settings.name)
            else:
                return settings.name, result.scope

        if is_unchecked:
            raise RefusalError(503, "the upstream cannot check this token, and no backup has it")
        return None

    async def note_refused(self, _key: str) -> tuple[Cause, str]:
        return self._refusal

    async def good_tokens(self) -> dict[str, tuple[str, Scope]]:
        return {}

    async def _check(
        self, token: str, settings: EnvironmentSettings, validation: TokenValidation
    ) -> CheckResult:
        client = UpstreamClient(self._config)
        try:
            results = await TokenChecker(client, validation, settings.tokens).check([token])
        finally:
            await client.close()
        if results is not None:
            return results[token]

        backup = await _read_backup(self._config, settings)
        if backup is not None and digest(token) in backup.tokens:
            return CheckResult(Outcome.UNCLEAR, backup.tokens[digest(token)])
        if backup is not None and digest(token) in backup.token_dates:
            return CheckResult(Outcome.REVOKED)
        return CheckResult(Outcome.FAILED)


async def _read_backup(config: Config, settings: EnvironmentSettings) -> Backup | None:
    store = open_store(config.backup)
    if store is None or settings.file:
        return None

    name = backup_name_of(settings)
    try:
        data = await StoreCalls(store, settings.name, Metrics()).read(name)
        if data is None:
            return None
        return await asyncio.to_thread(parse, data, name)
    except StoreError:
        return None
    except ValueError as error:
        log.warning("%s: the backup was not used, as %s", settings.name, error)
        return None
