"""Shards in a cache on disk."""
