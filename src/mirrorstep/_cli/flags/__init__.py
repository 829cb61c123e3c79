"""The command's flags, and the types of their values."""
