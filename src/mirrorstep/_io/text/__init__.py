"""Text files, compressed or not, in any encoding."""
