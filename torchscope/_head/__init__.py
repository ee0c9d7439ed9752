"""A linear head: its losses, its data, and its objective."""
