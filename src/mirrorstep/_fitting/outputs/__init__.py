"""Fitting many outputs in memory: their columns, their runs and their weights."""
