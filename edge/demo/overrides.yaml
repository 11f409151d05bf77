# These win over the rules in launchdarkly.json. See docs/overrides.md.
same-day-delivery: { value: false, reason: "INC-4211: the couriers are snowed in" }
