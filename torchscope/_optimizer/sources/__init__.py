"""Where a step reads the true loss: one `Source` for each kind of closure."""
