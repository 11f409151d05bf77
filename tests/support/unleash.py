"""Short ways to write Unleash's JSON."""


def feature(name, *strategies, enabled=True, **more):
    return {"name": name, "enabled": enabled, "strategies": list(strategies), **more}


def when(*constraints, **more):
    return {"name": "default", "constraints": list(constraints), **more}


def rollout(percent, group="group", stickiness="default", **more):
    parameters = {"rollout": str(percent), "groupId": group, "stickiness": stickiness}
    return {"name": "flexibleRollout", "parameters": parameters, **more}


def constraint(field, operator, operand, **more):
    return {
        "contextName": field,
        "operator": operator,
        "values" if isinstance(operand, list) else "value": operand,
        **more,
    }


def variant(name, weight=1000, kind=None, value=None):
    return {"name": name, "weight": weight} | (
        {"payload": {"type": kind, "value": value}} if kind else {}
    )


def document(*features, segments=()):
    return {"version": 2, "features": list(features), "segments": list(segments)}


def report(counts, app="web"):
    toggles = {name: {"yes": yes, "no": no, "variants": {}} for name, (yes, no) in counts.items()}
    return {
        "appName": app,
        "instanceId": "i",
        "bucket": {"start": "x", "stop": "x", "toggles": toggles},
    }


PRO = when(constraint("plan", "IN", ["pro"]))
