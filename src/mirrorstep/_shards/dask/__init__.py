"""Shards on the workers of a Dask cluster."""

try:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ModuleNotFoundError(
        f"training on a cluster needs Dask: pip install 'dask[array,distributed]' ({error})",
        name=error.name,
    ) from None
