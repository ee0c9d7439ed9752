"""Pruning a whole model from calibration batches, one layer after another."""
