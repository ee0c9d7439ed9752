"""A head as the search's `Objective`: screening, models and refits on gathered columns."""
