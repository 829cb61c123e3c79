"""`minimize` and the stepper: every vector method, on a user's own objective."""
