"""The files that a command reads and writes."""

import os
import sys
from collections.abc import Sequence

from tqdm import tqdm

from .._io.atomic import check_writable
from .._io.svmlight import Table, read_svmlight


def shows_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


def check_output(output: str, inputs: Sequence[str]) -> None:
    check_writable(output)
    if os.path.isfile(output) and any(os.path.samefile(output, path) for path in inputs):
        raise ValueError(f"{output} is an input too, and would be overwritten")


def read_data(
    paths: Sequence[str], n_features: int | None, index_base: int | None, quiet: bool
) -> Table:
    with tqdm(
        desc="reading",
        total=sum(map(os.path.getsize, paths)),
        unit="B",
        unit_scale=True,
        leave=False,
        disable=not shows_progress(quiet),
    ) as bar:
        return read_svmlight(paths, n_features, index_base, progress=bar.update)
