"""What every api shares: routing, keys, CORS, limits, ETags and compression."""
