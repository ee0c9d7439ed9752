"""What the search minimises: one protocol, and an implementation for heads and for closures."""
