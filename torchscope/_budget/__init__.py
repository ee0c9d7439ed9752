"""Which supports are allowed, with all parameters seen as one flat vector."""
