"""Stochastic mirror descent, block dual averaging and FTRL-Proximal, for linear models."""
