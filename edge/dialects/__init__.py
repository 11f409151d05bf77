"""Each vendor's form of a context. Its api and its rules both use it, so it belongs to neither."""
