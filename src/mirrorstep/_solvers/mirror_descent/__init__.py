"""Stochastic mirror descent and stochastic block dual averaging, for linear models."""
