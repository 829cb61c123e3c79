"""Rows that are divided into shards, and passes over them. No solver is known here."""
