"""All I/O with upstreams, files and stores, written once for every vendor."""
