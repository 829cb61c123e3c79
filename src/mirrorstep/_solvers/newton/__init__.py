"""Proximal Newton methods, and L-BFGS."""
