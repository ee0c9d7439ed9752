"""Moves between supports. They know units and scores, not closures, losses or torch.optim."""
