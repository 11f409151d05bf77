"""Which tokens are believed."""

import base64
import hmac
import json
import random
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from edge.config.model import IdentitySettings
from edge.environment import verifier as verifying
from edge.environment.trust import claim_in
from edge.environment.verifier import Verifier, read_key_set
from tests.support.identity import (
    ALGORITHMS,
    AUDIENCE,
    ISSUER,
    SECRET,
    private_key,
    public_jwk,
    token,
)

NOW = int(time.time())
SETTINGS = IdentitySettings(issuer=ISSUER, audience=AUDIENCE)


def verifier_with(*keys, max_cached=100):
    verifier = Verifier(SETTINGS, max_cached=max_cached)
    verifier.use_key_set(read_key_set(json.dumps({"keys": keys or [public_jwk("first")]})))
    return verifier


def result_of(text, *keys):
    return verifier_with(*keys).verdict_on(text, NOW).result


def encoded(part):
    data = part if isinstance(part, bytes) else json.dumps(part).encode()
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def with_header(header, secret=None):
    """A right token's claims under another header, with an HMAC or with no signature."""
    signed = f"{encoded(header)}.{token().split('.')[1]}"
    signature = hmac.digest(secret, signed.encode(), "sha256") if secret else b""
    return f"{signed}.{encoded(signature)}"


def public_pem():
    public = private_key("first", "RS256").public_key()
    return public.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def with_claims_of(other):
    header, _, signature = token().split(".")
    return f"{header}.{other.split('.')[1]}.{signature}"


CASES = {
    "right": (token, "valid"),
    "one of several audiences": (lambda: token(aud=["other", AUDIENCE]), "valid"),
    "a number for an id": (lambda: token(sub=7), "valid"),
    "no key id": (lambda: token(None, signed_by=private_key("first", "RS256")), "valid"),
    "just ended": (lambda: token(exp=NOW - 20), "valid"),
    "about to begin": (lambda: token(nbf=NOW + 20), "valid"),
    "none": (lambda: None, "missing"),
    "expired": (lambda: token(exp=NOW - 40), "expired"),
    "early": (lambda: token(nbf=NOW + 40), "early"),
    "no end": (lambda: token(exp=None), "malformed"),
    "an end in text": (lambda: token(exp="9999999999"), "malformed"),
    "an endless end": (lambda: token(exp=float("inf")), "malformed"),
    "alg none": (lambda: with_header({"alg": "none", "kid": "first"}), "wrong_algorithm"),
    "alg None, with no key id": (lambda: with_header({"alg": "None"}), "wrong_algorithm"),
    "no alg": (lambda: with_header({"kid": "first"}), "wrong_algorithm"),
    "the public key as a secret": (
        lambda: with_header({"alg": "HS256", "kid": "first"}, public_pem()),
        "wrong_algorithm",
    ),
    "another algorithm of that key": (
        lambda: token("first", "PS256", signed_by=private_key("first", "RS256")),
        "wrong_algorithm",
    ),
    "its own key in its header": (
        lambda: jwt.encode(
            jwt.decode(token(), options={"verify_signature": False}),
            private_key("other", "RS256"),
            "RS256",
            headers={"jwk": public_jwk("other"), "jku": "http://127.0.0.1:9"},
        ),
        "bad_signature",
    ),
    "another's claims": (lambda: with_claims_of(token(sub="root")), "bad_signature"),
    "another key": (lambda: token("other"), "unknown_key"),
    "another issuer": (lambda: token(iss="https://login.example.evil"), "wrong_issuer"),
    "a part of the issuer": (lambda: token(iss="login"), "wrong_issuer"),
    "no issuer": (lambda: token(iss=None), "wrong_issuer"),
    "another audience": (lambda: token(aud="shop-admin"), "wrong_audience"),
    "no audience": (lambda: token(aud=None), "wrong_audience"),
    "huge": (lambda: token(padding="x" * 20_000), "too_large"),
    "two parts": (lambda: token().rpartition(".")[0], "malformed"),
    "not base64": (lambda: "é.\udc80.!", "malformed"),
    "a list for a header": (lambda: with_header([1]), "malformed"),
    "a list for a key id": (lambda: with_header({"alg": "RS256", "kid": []}), "malformed"),
    "nested deep": (lambda: f"{encoded(b'[' * 5000)}.e30.", "malformed"),
}


@pytest.mark.parametrize("case", CASES)
def test_only_a_right_token_has_claims(case):
    make, result = CASES[case]
    verdict = verifier_with().verdict_on(make(), NOW)
    assert (verdict.result, bool(verdict.claims)) == (result, result == "valid")


def test_no_damage_to_a_token_changes_its_claims_or_raises():
    rng = random.Random(1)
    verifier, right = verifier_with(), token()
    claims = verifier.verdict_on(right, NOW).claims
    for _ in range(1000):
        at = rng.randrange(len(right))
        damaged = right[:at] + rng.choice(["", ".", "=", "A", "e30", "\0"]) + right[at + 1 :]
        assert verifier.verdict_on(damaged, NOW).claims in ({}, claims)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_kind_of_key(algorithm):
    jwk = public_jwk("k", algorithm)
    assert result_of(token("k", algorithm), jwk) == "valid"

    del jwk["alg"]
    is_usual = algorithm != "PS256"
    assert result_of(token("k", algorithm), jwk) == ("valid" if is_usual else "wrong_algorithm")


def test_a_secret_takes_only_its_own_algorithm():
    settings = IdentitySettings(issuer=ISSUER, audience=AUDIENCE, secret=SECRET * 2)
    verifier = Verifier(settings, max_cached=1)
    for algorithm, result in (("HS256", "valid"), ("HS512", "wrong_algorithm")):
        assert (
            verifier.verdict_on(token("k", algorithm, signed_by=SECRET * 2), NOW).result == result
        )


def test_a_key_set_gives_only_public_keys_that_are_fit_to_sign():
    to_jwk = jwt.get_algorithm_by_name("RS256").to_jwk
    unfit = [
        {"kty": "oct", "k": encoded(SECRET.encode())},
        public_jwk("first") | {"use": "enc"},
        public_jwk("first") | {"alg": "none"},
        public_jwk("first") | {"alg": "HS256"},
        json.loads(to_jwk(rsa.generate_private_key(65537, 1024).public_key())),
        {"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA"},
        {"kty": ["RSA"]},
        7,
    ]
    with pytest.raises(ValueError, match="no public signing key"):
        read_key_set(json.dumps({"keys": unfit}))

    private = json.loads(to_jwk(private_key("first", "RS256"))) | {"kid": "first"}
    assert result_of(token(), *unfit, private) == "valid"
    assert private["d"].encode() not in read_key_set(json.dumps({"keys": [private]}))


def test_a_verdict_is_kept_until_the_token_ends_and_bad_tokens_push_none_out(monkeypatch):
    verifier, right = verifier_with(max_cached=5), token()
    verifier.verdict_on(right, NOW)
    for number in range(20):
        verifier.verdict_on(with_claims_of(token(sub=str(number))), NOW)
        verifier.verdict_on(token(sub=str(number), exp=1), NOW)

    monkeypatch.setattr(Verifier, "_check", None)
    assert verifier.verdict_on(right, NOW + 3000).result == "valid"
    assert verifier.verdict_on(right, NOW + 9000).result == "expired"


def test_the_cache_is_bounded_in_number_and_in_bytes(monkeypatch):
    monkeypatch.setattr(verifying, "MAX_CACHED_BYTES", 100_000)
    for padding, most in (("", 10), ("x" * 8000, 2)):
        verifier = verifier_with(max_cached=10)
        for number in range(30):
            assert verifier.verdict_on(token(sub=str(number), padding=padding), NOW).claims
        assert len(verifier._cache) == most


def test_a_withdrawn_key_vouches_for_nothing():
    verifier, right = verifier_with(), token()
    assert verifier.verdict_on(right, NOW).claims
    verifier.use_key_set(read_key_set(json.dumps({"keys": [public_jwk("other")]})))
    assert verifier.verdict_on(right, NOW).result == "unknown_key"


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("a.b.c", 1),
        ("https://shop.example/roles", ["admin"]),
        ("https://shop.example/org.id", False),
        ("a.b.c.d", None),
        ("a.x", None),
    ],
)
def test_a_claim_may_be_nested_and_may_have_a_url_for_a_name(path, value):
    claims = {
        "a": {"b": {"c": 1}},
        "https://shop.example/roles": ["admin"],
        "https://shop.example/org": {"id": False},
    }
    assert claim_in(claims, path) == value
