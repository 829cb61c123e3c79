"""A fitted model, and the formats in which models and checkpoints are stored."""
