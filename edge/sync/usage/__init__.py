"""Usage going out: what SDKs have reported is sent to the upstream here."""
