"""How to talk to each family of SDKs. One folder for each protocol."""

from edge.api import configcat, launchdarkly, ofrep, unleash

SDK_APIS = (unleash.API, launchdarkly.API, configcat.API, ofrep.API)
