"""`flag-edge override`: sets, clears and lists the entries of an overrides file."""

import asyncio
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from edge import logs
from edge.cli import offline_state
from edge.cli.override.editing import edit
from edge.config.model import Config, EnvironmentSettings
from edge.config.overrides_file import Entries, override_of, parse_value, read_overrides
from edge.config.show import secrets_of
from edge.engine.document import Document
from edge.engine.override import Override
from edge.engine.words import wording
from edge.environment.overriding import Outcome
from edge.errors import EdgeError, SyncError, printable
from edge.spelling import nearest_name

# Whoever runs this is in a hurry, and the vendor may be hanging.
FETCH_SECONDS = 3

_DURATION = re.compile(r"([0-9]{1,4}) ?([mhd])")
_DATE = re.compile(r"[0-9]{4}-?[0-9]{2}")
_UNITS = {"m": "minutes", "h": "hours", "d": "days"}


@dataclass(frozen=True)
class Target:
    """The file to work on, and the environment whose flags it is for, if that is known."""

    path: Path
    config: Config | None = None
    environment: str = ""
    is_copy: bool = True
    """Whether it was named with --file, and so may be made if it is not there."""

    @staticmethod
    def find(config: Config, name: str | None, file: Path | None) -> "Target":
        logs.configure(config.server.log_format, "warning", secrets_of(config))
        settings = _choose_environment(config, name)
        path = file or settings.overrides
        if path is None:
            advice = (
                'make an empty one, and name it there with `overrides = "overrides.yaml"`, '
                "or in EDGE_OVERRIDES if the settings are another proxy's"
            )
            raise EdgeError(f"the environment {settings.name} has no overrides file; {advice}")

        sharing = [other.name for other in config.environments if other.overrides == path]
        if name and len(sharing) > 1:
            names = " and ".join(sharing)
            raise EdgeError(f"{names} share this file; to work on all, leave out --environment")
        return Target(Path(path), config, settings.name, is_copy=file is not None)

    def set(
        self, flag: str, value: str, *, users: tuple[str, ...], reason: str, until: str
    ) -> None:
        given = {"users": list(users), "reason": reason, "until": _as_time(until)}
        try:
            members = {name: member for name, member in given.items() if member}
            override = override_of({"value": parse_value(value), **members})
        except ValueError as error:
            raise EdgeError(f"nothing was changed, as {error}") from None
        if override.has_ended(time.time()):
            raise EdgeError("nothing was changed, as the time of --until has passed")

        replaced = self._entries().get(flag)
        if isinstance(replaced, Override) and not replaced.has_ended(time.time()):
            if override.users and not replaced.users:
                effect = "--user would lift that for all others; clear it first, if that is meant"
                raise EdgeError(f"{flag} is {wording.override(replaced)}. {effect}")
        else:
            replaced = None

        outcome, problems = _check(self, {flag: override})
        if outcome.faults:
            raise EdgeError(f"nothing was changed: {problems[0]}")

        notes = [*problems, outcome.caveats.get(flag)]
        if not self.path.exists():
            notes.append(f"{self.path} was not there, so it has only this entry")
        if any("," in user for user in override.users):
            notes.append("a comma is part of an id; for several users, repeat --user")

        edit(self.path, flag, override)
        _say(f"{flag} is {wording.override(override)}")
        if replaced:
            notes.append(f"until now it was {wording.override(replaced)}")
        for note in filter(None, notes):
            _say(f"note: {note}", err=True)

    def clear(self, flag: str) -> None:
        entries, _ = read_overrides(self.path)
        if flag not in entries:
            nearest = nearest_name(flag, entries, least_similarity=0)
            advice = f"; the nearest is for {nearest!r}" if nearest else ""
            raise EdgeError(f"{self.path}: has no override of {flag!r}{advice}")

        edit(self.path, flag, None)
        _say(f"{flag} is no longer overridden")

    def list_all(self) -> None:
        """Raises EdgeError if an entry cannot be used."""
        entries, repeated = read_overrides(self.path)
        if not entries:
            _say("no flag is overridden")
            return

        for line in lines_of(entries):
            _say(line)
        _, problems = _check(self, entries, repeated)
        if problems:
            raise EdgeError("; ".join(problems))

    def _entries(self) -> Entries:
        if self.path.exists():
            return read_overrides(self.path)[0]
        if self.is_copy:
            return {}
        raise EdgeError(
            f"{self.path}: is not there. A running server keeps the overrides that it had, and a "
            "new file would lift those. Restore it, or make it with `echo {} >`"
        )


def lines_of(entries: Entries) -> list[str]:
    lines = []
    for flag, entry in entries.items():
        if isinstance(entry, str):
            lines.append(f"{flag} has an override that cannot be used, as {entry}")
        elif entry.has_ended(time.time()):
            lines.append(f"{flag} was overridden until {entry.end}; the entry can be removed")
        else:
            lines.append(f"{flag} is {wording.override(entry)}")
    return lines


def _choose_environment(config: Config, name: str | None) -> EnvironmentSettings:
    candidates = [settings for settings in config.environments if name in (None, settings.name)]
    if len(candidates) > 1:
        by_file = {settings.overrides: settings for settings in reversed(candidates)}
        candidates = [settings for settings in by_file.values() if settings.overrides]
    if len(candidates) != 1:
        names = ", ".join(settings.name for settings in config.environments)
        raise EdgeError(f"pass --environment with one of: {names}")
    return candidates[0]


def _as_time(until: str) -> str:
    duration = _DURATION.fullmatch(until)
    if duration is None:
        if until and not _DATE.match(until.strip()):
            forms = "a time with a zone, like 2027-01-05T12:00:00Z, or a span like 30m, 2h or 7d"
            raise EdgeError(f"nothing was changed, as --until must be {forms}")
        return until
    end = datetime.now(UTC) + timedelta(**{_UNITS[duration[2]]: int(duration[1])})
    return end.isoformat(timespec="seconds")


def _check(
    target: Target, entries: Entries, repeated: list[str] | None = None
) -> tuple[Outcome, list[str]]:
    """With no flags at hand, it only says so: that must not keep a flag from going off."""
    cause = "there is no config"
    if target.config is not None:
        try:
            return asyncio.run(_try_on_flags(target.config, target.environment, entries, repeated))
        except SyncError as error:
            cause = f"there is no backup, and {error}"

    _say(f"note: not checked against the flags, as {cause}", err=True)
    faults = [entry for entry in entries.values() if not isinstance(entry, Override)]
    return Outcome(Document(), faults={}, caveats={}), faults


async def _try_on_flags(
    config: Config, name: str, entries: Entries, repeated: list[str] | None
) -> tuple[Outcome, list[str]]:
    environment = offline_state.new_state(config).environments[name]
    if environment.borrowing and any(map(environment.borrowing.wanted.admits, entries)):
        lender = environment.borrowing.lender
        await offline_state.load_flags(config, lender, timeout=FETCH_SECONDS)

    vendors = await offline_state.vendors_flags(config, environment, FETCH_SECONDS)
    outcome = environment.overriding.apply(vendors, entries, served=Document())
    return outcome, environment.override_problems(outcome, repeated=repeated or ())


def _say(text: str, *, err: bool = False) -> None:
    click.echo(printable(text), err=err)
