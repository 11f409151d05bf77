"""What a public key lets a stranger do, and the settings that would leave a way round a safeguard.

docs/public-internet.md has the whole picture.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import get_args

from edge.config.identity import upstream_of
from edge.config.model import Config, EnvironmentSettings, IdentitySettings, VendorName
from edge.dialects import dialect_of
from edge.dialects.base import SEVERAL_PROJECTS
from edge.errors import ConfigError

_LEAST_SECRET_BYTES = 32


def check_safeguards(config: Config) -> None:
    for index, environment in enumerate(config.environments):
        where = f"environments[{index}]"
        _check_claims(where, environment)
        if environment.identity:
            _check_identity(f"{where}.identity", environment.identity)
        _check_lender(where, environment, config.lender_of(environment))

        is_guarded = environment.hardened or environment.identity
        if is_guarded:
            _check_sources(where, environment)
        if is_guarded and not set(environment.frontend_keys).isdisjoint(environment.backend_keys):
            raise ConfigError(f"{where} has a public key that is a backend key too; use two keys")

    # Configs that were accepted before these two settings existed only get a warning.
    for safe, message in _ways_round_by_token(config):
        if safe.hardened or safe.identity:
            raise ConfigError(message)


def warnings_about(config: Config) -> list[str]:
    warnings = [message for _, message in _ways_round_by_token(config)]
    for index, environment in enumerate(config.environments):
        header = environment.identity.header if environment.identity else None
        # It is not refused, as some SDKs send their key in the path or in another header.
        if header and header.lower() == config.server.key_header.lower():
            warnings.append(
                f"environments[{index}].identity.header is where most SDKs send their key, so "
                'they cannot send a token too; use a header such as "X-User-Token"'
            )
    return warnings


def what_strangers_can_do(environment: EnvironmentSettings, config: Config) -> Iterator[str]:
    """Each follows "a stranger can", and says what closes it."""
    if not (environment.frontend_keys or environment.mobile_keys or _takes_tokens(environment)):
        return

    if not environment.hardened:
        learns = "list flags that are off, " if environment.dialect.has_toggles else ""
        yield (
            f"{learns}set the time and address that rules read, ask for refreshes, and report "
            "any usage; hardened = true closes that"
        )
    if environment.public_rules:
        yield "download every rule, and evaluate as anyone; remove public_rules"

    protected = environment.protected_attributes
    key_name = environment.dialect.key_name
    is_signed = environment.secure_mode and not environment.mobile_keys
    if key_name not in protected and not is_signed:
        yield f'be any user; {key_name} = {{ claim = "sub" }} under attributes closes that'
    but = f" but {', '.join(protected)}" if protected else ""
    remedy = "[environments.identity] and a claim for it close that"
    if environment.identity:
        remedy = "a claim for it closes that"
    yield f"make up any attribute{but}; {remedy}"

    if config.server.ops_port is None:
        names = "" if environment.hardened else ", with flags' names"
        yield f"read /status and /metrics{names}; server.ops_port closes that"


def _check_claims(where: str, environment: EnvironmentSettings) -> None:
    key_name = environment.dialect.key_name
    for name, entry in environment.attributes.items():
        place = f"{where}.attributes.{name}"
        if entry.public_only and not entry.header:
            raise ConfigError(f"{place}.public_only is for an entry with header; remove it")
        if entry.claim is None:
            continue

        if environment.identity is None:
            raise ConfigError(f"{place}.claim needs [environments.identity], to verify a token")
        if entry.header or entry.source or entry.clock or entry.value is not None:
            raise ConfigError(f"{place} cannot have claim beside header, from, value or clock")
        if name == environment.identity.attribute:
            raise ConfigError(f"{place} is the attribute that holds the token; rename one")
        if name == key_name and environment.secure_mode:
            raise ConfigError(
                f"{place}.claim does the job of secure_mode, which would refuse a user whose "
                "token has ended; remove secure_mode"
            )

    has_claims = any(entry.claim for entry in environment.attributes.values())
    if environment.identity and not has_claims:
        raise ConfigError(
            f"{where}.identity protects nothing yet; add an entry such as "
            f'{key_name} = {{ claim = "sub" }} under [environments.attributes]'
        )


def _check_sources(where: str, environment: EnvironmentSettings) -> None:
    """`from` falls back on what the caller sends, so a copy would only look protected."""
    entries = environment.attributes
    not_the_callers = set(environment.protected_attributes)
    not_the_callers.update(n for n, it in entries.items() if it.clock or it.value is not None)
    if environment.dialect.key_name in not_the_callers:
        not_the_callers.update(_names_of_the_id())

    for name, entry in entries.items():
        if entry.source in not_the_callers:
            raise ConfigError(
                f"{where}.attributes.{name} could be forged, as from reads what the caller sends; "
                f"give it the claim, header, value or clock that {entry.source} stands for"
            )


def _names_of_the_id() -> set[str]:
    """What each api calls the user's id."""
    return {"targetingKey", *(dialect_of(vendor).key_name for vendor in get_args(VendorName))}


def _check_identity(where: str, identity: IdentitySettings) -> None:
    if sum(map(bool, (identity.jwks_url, identity.jwks_file, identity.secret))) != 1:
        raise ConfigError(f"{where} needs just one of jwks_url, jwks_file and secret")
    if not (identity.header or identity.cookie or identity.attribute):
        raise ConfigError(f"{where} needs header, cookie or attribute, to say where the token is")

    if identity.attribute in {"kind", *_names_of_the_id()}:
        raise ConfigError(f'{where}.attribute is part of every context; use a name such as "jwt"')

    secret = identity.secret
    if secret and len(secret) < _LEAST_SECRET_BYTES:
        raise ConfigError(f"{where}.secret must have at least {_LEAST_SECRET_BYTES} characters")
    if secret and secret.startswith(("-----BEGIN", "ssh-", "{")):
        raise ConfigError(
            f"{where}.secret looks like a public key, which is no secret; use jwks_file"
        )


def _check_lender(
    where: str, borrower: EnvironmentSettings, lender: EnvironmentSettings | None
) -> None:
    if lender is None:
        return
    if lender.hardened and not borrower.hardened:
        raise ConfigError(
            f"{where} needs hardened = true, as {lender.name!r} has it and its flags are borrowed"
        )
    if lender.identity != borrower.identity or _claims_of(lender) != _claims_of(borrower):
        raise ConfigError(
            f"{where} and {lender.name!r} need the same [environments.identity], and an attribute "
            "for each of the same claims, as borrowed flags read the lender's attributes"
        )


def _claims_of(environment: EnvironmentSettings) -> set[str]:
    return {entry.claim for entry in environment.attributes.values() if entry.claim}


def _ways_round_by_token(config: Config) -> Iterator[tuple[EnvironmentSettings, str]]:
    """An Unleash token that no environment lists may land in any that takes it."""
    for safe, other in permutations(config.environments, 2):
        if not _takes_tokens(other) or upstream_of(safe) != upstream_of(other):
            continue
        lacking = sorted(_safeguards_of(safe) - _safeguards_of(other))
        if lacking and _share_a_project(safe, other):
            yield (
                safe,
                (
                    f"a browser's Unleash token can land in {other.name!r}, which has the flags of "
                    f"{safe.name!r} without its {' and '.join(lacking)}; set the same there, or "
                    "validate_tokens = false"
                ),
            )


def _takes_tokens(environment: EnvironmentSettings) -> bool:
    has_unleash_upstream = environment.dialect.has_projects and environment.token is not None
    return has_unleash_upstream and environment.validate_tokens


def _safeguards_of(environment: EnvironmentSettings) -> set[str]:
    safeguards = {f"attributes.{name}" for name in environment.protected_attributes}
    safeguards.update(name for name in ("hardened", "secure_mode") if getattr(environment, name))
    return safeguards


def _share_a_project(first: EnvironmentSettings, second: EnvironmentSettings) -> bool:
    """A token that does not say which projects it is for may be for any."""
    sides = []
    for environment in (first, second):
        scopes = map(environment.dialect.token_scope, environment.tokens)
        sides.append({scope.project if scope else "*" for scope in scopes})
    return bool(sides[0] & sides[1] or (sides[0] | sides[1]) & {"*", SEVERAL_PROJECTS})
