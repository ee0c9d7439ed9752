"""Finding the products of a weight among a closure's torch calls."""
