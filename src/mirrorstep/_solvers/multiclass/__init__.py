"""Solvers for losses over all classes. They yield jobs, wherever the rows are."""
