"""Users' tokens, and a stub of the provider that signs them."""

import json
import time
from functools import cache

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

ISSUER = "https://login.example"
AUDIENCE = "shop"
HEADER = "X-User-Token"
SECRET = "a secret of no less than 32 characters"
CLAIMS = {"sub": "alice", "app_metadata": {"plan": "pro"}}

_NEW_KEYS = {
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "PS256": lambda: rsa.generate_private_key(65537, 2048),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
}
ALGORITHMS = list(_NEW_KEYS)


@cache
def private_key(key_id, algorithm="RS256"):
    return _NEW_KEYS[algorithm]()


def public_jwk(key_id, algorithm="RS256"):
    public = private_key(key_id, algorithm).public_key()
    jwk = json.loads(jwt.get_algorithm_by_name(algorithm).to_jwk(public))
    return jwk | {"kid": key_id, "alg": algorithm, "use": "sig"}


def key_set(*key_ids):
    return {"keys": [public_jwk(key_id) for key_id in key_ids]}


def token(key_id="first", algorithm="RS256", *, signed_by=None, **claims):
    """A claim that is None is left out."""
    usual = {"iss": ISSUER, "aud": AUDIENCE, "exp": int(time.time()) + 3600, **CLAIMS}
    payload = {name: value for name, value in (usual | claims).items() if value is not None}
    key = signed_by or private_key(key_id, algorithm)
    return jwt.encode(payload, key, algorithm, headers={"kid": key_id} if key_id else None)


def verifying(vendor="unleash", **identity):
    """The settings of an environment whose user's id and plan come from the token."""
    key_name = {"unleash": "userId", "launchdarkly": "key", "configcat": "Identifier"}[vendor]
    return {
        "identity": {"issuer": ISSUER, "audience": AUDIENCE, "header": HEADER, **identity},
        "attributes": {
            key_name: {"claim": "sub"},
            "plan": {"claim": "app_metadata.plan", "default": "free"},
        },
    }


@pytest.fixture
async def provider(new_stub, monkeypatch):
    monkeypatch.setattr("edge.sync.signing_keys.PAUSE_SECONDS", 0.01)
    monkeypatch.setattr("edge.server.access.user_tokens.KEY_WAIT_SECONDS", 60)
    return await new_stub(key_set("first"))
