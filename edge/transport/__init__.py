"""TLS and decompression, which the listener and the calls to upstreams both need."""
