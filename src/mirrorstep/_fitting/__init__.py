"""From parameters and data to a fitted model, in memory, on a stream or on a cluster."""
