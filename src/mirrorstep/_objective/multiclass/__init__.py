"""The objective and the duality gap for losses that take the scores of all classes at once."""
