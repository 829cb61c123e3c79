"""Stochastic dual coordinate ascent (SDCA)."""
