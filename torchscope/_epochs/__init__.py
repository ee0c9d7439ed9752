"""Mini-batches: sum a quadratic model over an epoch, then search it."""
