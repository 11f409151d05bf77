"""What every api shares: listening, routing, keys, CORS, limits, ETags and event streams."""
