"""The `mirrorstep` command."""
