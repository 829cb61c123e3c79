"""The loop, the mirror maps and the oracles of `minimize`."""
