"""Small modules that go with the optimizer."""
