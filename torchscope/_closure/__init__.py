"""Any closure: calling it, learning its structure, and its objective."""
