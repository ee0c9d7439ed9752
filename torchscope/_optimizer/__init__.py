"""The torch contract: groups, state, one step, and the report of a search."""
