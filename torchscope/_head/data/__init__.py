"""X wherever it is held, and the problem that it makes with a loss."""
