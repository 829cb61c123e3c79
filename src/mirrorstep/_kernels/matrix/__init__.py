"""The inner loops of the matrix methods."""
