"""Proofs that a support is the best one: branch and bound, with two lower bounds."""
