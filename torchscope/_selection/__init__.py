"""Choosing a size: paths, criteria, cross-validation and their plots."""
