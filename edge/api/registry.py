"""The one list of apis."""

from edge.api import configcat, launchdarkly, ofrep, unleash

SDK_APIS = (unleash.API, launchdarkly.API, configcat.API, ofrep.API)
