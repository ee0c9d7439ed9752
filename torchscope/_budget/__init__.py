"""Which supports are allowed, over one flat vector of the parameters."""
