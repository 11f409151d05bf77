"""The standard flag sets, in Unleash's form, and the users who ask for them."""

import random

# name: (flags, share that is off, share that is on for everyone); the rest are targeted.
SHAPES = {
    "small": (5, 0.0, 0.4),
    "typical": (350, 0.3, 0.3),
    "targeted": (350, 0.0, 0.0),
    "large": (3500, 0.3, 0.3),
}
CONTEXTS = 20_000
USERS = 50_000
COUNTRIES = "US DE GB FR NO SE BR IN JP CA AU ES IT NL PL MX KR ZA AR DK".split()  # noqa: SIM905
PLANS = ["free", "starter", "pro", "enterprise"]
PLATFORMS = ["ios", "android", "web"]
DOMAINS = [f"company{n}.example" for n in range(40)]
LAP = "LAP"
"""load.lua puts a new number here each time round, so that no context is ever sent twice."""


def generate(name, seed=1):
    """The flag document, and the users."""
    rng = random.Random(seed)
    count, off, everyone = SHAPES[name]
    segments = [{"id": n, "constraints": [_constraint(rng)]} for n in range(1, 11)]
    features = []
    for n in range(count):
        flag, place = f"team{n % 12}.feature-{n}", (n * 0.618034) % 1
        targeted = not off <= place < off + everyone
        strategies = [
            _strategy(rng, flag, targeted, segments)
            for _ in range(rng.randint(1, 3) if targeted else 1)
        ]
        fixed = {
            "type": "release",
            "project": "default",
            "stale": False,
            "impressionData": False,
            "variants": [],
        }
        features.append({"name": flag, "enabled": place >= off, "strategies": strategies, **fixed})
    users = [_user(rng, number) for number in rng.sample(range(USERS), CONTEXTS)]
    return {"version": 2, "features": features, "segments": segments}, users


def _version(rng):
    return f"{rng.randint(3, 6)}.{rng.randint(0, 20)}.{rng.randint(0, 5)}"


def _condition(rng):
    match rng.randrange(9):
        case 0:
            return "country", rng.choice(["IN", "NOT_IN"]), rng.sample(COUNTRIES, rng.randint(1, 8))
        case 1:
            return "plan", "IN", rng.sample(PLANS, rng.randint(1, 3))
        case 2:
            return "platform", "IN", rng.sample(PLATFORMS, rng.randint(1, 2))
        case 3:
            return (
                "userId",
                "IN",
                [f"user-{rng.randrange(USERS)}" for _ in range(rng.randint(3, 60))],
            )
        case 4:
            return (
                "email",
                "STR_ENDS_WITH",
                [f"@{domain}" for domain in rng.sample(DOMAINS, rng.randint(1, 4))],
            )
        case 5:
            return "email", "STR_CONTAINS", [rng.choice(["+beta", "+qa", "test"])]
        case 6:
            return "appVersion", rng.choice(["SEMVER_GT", "SEMVER_LT"]), _version(rng)
        case 7:
            return "seats", rng.choice(["NUM_GT", "NUM_LTE"]), str(rng.randint(1, 500))
    operator = rng.choice(["DATE_AFTER", "DATE_BEFORE"])
    return (
        "currentTime",
        operator,
        f"{rng.choice([2024, 2025, 2090])}-0{rng.randint(1, 9)}-01T00:00:00.000Z",
    )


def _constraint(rng):
    field, operator, operand = _condition(rng)
    return {
        "contextName": field,
        "operator": operator,
        "values" if isinstance(operand, list) else "value": operand,
        "inverted": rng.random() < 0.1,
        "caseInsensitive": operator.startswith("STR_") and rng.random() < 0.5,
    }


def _strategy(rng, flag, targeted, segments):
    rollout = rng.choice([100, 100, 100, 10, 25, 50]) if targeted else 100
    constraints = rng.randint(0 if rollout < 100 else 1, 3) if targeted else 0
    variants = [
        {
            "name": name,
            "weight": 500,
            "stickiness": "default",
            "payload": {"type": "string", "value": f"{flag}/{name}"},
        }
        for name in ("control", "treatment")
    ]
    return {
        "name": "flexibleRollout",
        "parameters": {"groupId": flag, "rollout": str(rollout), "stickiness": "default"},
        "constraints": [_constraint(rng) for _ in range(constraints)],
        "segments": [rng.choice(segments)["id"]] if targeted and rng.random() < 0.2 else [],
        "variants": variants if targeted and rng.random() < 0.2 else [],
    }


def _user(rng, number):
    return {
        "appName": "shop",
        "userId": f"{LAP}user-{number}",
        "sessionId": str(rng.getrandbits(40)),
        "email": f"person{LAP}{number}{rng.choice(['', '', '', '+beta'])}@{rng.choice(DOMAINS)}",
        "country": rng.choice(COUNTRIES),
        "plan": rng.choice(PLANS),
        "platform": rng.choice(PLATFORMS),
        "appVersion": _version(rng),
        "seats": str(rng.randint(1, 500)),
    }
