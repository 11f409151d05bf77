"""An identity provider, its users' tokens, and the hardened environment that verifies them."""

import time
from functools import cache

from tests.support.identity import AUDIENCE, ISSUER, key_set, private_key, token
from tests.support.stub import Stub

GUARDED = "guarded"
GUARDED_KEY = "guarded-key"
# It outlasts every step of a replica's clock.
LIFETIME = 1000 * 365 * 86_400


class Provider:
    def __init__(self):
        self.signing_key = "key-0"
        self.stub = Stub(key_set(self.signing_key))

    def environment_for(self, replica):
        identity = {"jwks_url": self.stub.url, "issuer": ISSUER, "audience": AUDIENCE}
        return {
            "name": GUARDED,
            "vendor": "unleash",
            "file": str(replica.guarded_flag_file),
            "overrides": "overrides.yaml",
            "hardened": True,
            "identity": identity | {"attribute": "jwt"},
            "attributes": {"plan": {"claim": "app_metadata.plan"}},
            "frontend_keys": [GUARDED_KEY],
        }


@cache
def tokens_signed_with(key_id):
    """Only the first makes its user a pro."""
    end = int(time.time()) + LIFETIME
    return [
        token(key_id, exp=end),
        token(key_id, exp=end, app_metadata={"plan": "free"}),
        token(key_id, exp=-LIFETIME),
        token(key_id, exp=end, signed_by=private_key("a forger's")),
        "",
    ]


def path_with(user_token):
    """The caller says that it is a pro, on the route that would name flags which are off."""
    return f"/api/frontend/all?plan=pro&jwt={user_token}"


def names_in(reply):
    return [toggle["name"] for toggle in reply.json["toggles"]] if reply.status == 200 else None
