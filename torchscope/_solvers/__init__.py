"""Minimisers on short vectors. They know nothing of supports, losses or torch.optim."""
