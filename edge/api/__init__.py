"""How to talk to each family of SDKs. One folder for each protocol."""
