"""Parsing and printing numbers and svmlight lines."""
