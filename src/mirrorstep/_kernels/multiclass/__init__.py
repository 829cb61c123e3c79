"""Inner loops for losses over all classes."""
