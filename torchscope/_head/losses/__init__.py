"""The losses of a head, as functions of its outputs, and the checks on their targets."""
