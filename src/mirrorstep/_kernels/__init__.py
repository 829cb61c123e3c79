"""Compiled inner loops. They run without the GIL and check nothing that the boundary has."""
