"""Reading and writing svmlight files, alone and beside scikit-learn.

python -m benchmarks.reading [DATA] [--rounds N]    # a file, or a name from data.py
"""

import argparse
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mirrorstep as ms
from mirrorstep._utils.synthetic import make_documents

from .timing import peak_bytes

FILES = ["data.svm", "data.svm.gz", "data.svm.bz2", "data.svm.xz"]


def documents():
    return make_documents(20_000, 100_000)


class Svmlight:
    params = [FILES]
    param_names = ["file"]
    timeout = 300

    def setup_cache(self):
        X, y = documents()
        for name in FILES:
            ms.save_svmlight(name, X, y)

    def setup(self, name):
        self.read = ms.load_svmlight

    def time_read(self, name):
        self.read(name)

    def peakmem_read(self, name):
        self.read(name)


class WritingSvmlight:
    params = [FILES]
    param_names = ["file"]
    timeout = 300

    def setup(self, name):
        self.write = partial(ms.save_svmlight, name, *documents())

    def time_write(self, name):
        self.write()

    def track_peak_bytes(self, name):
        return peak_bytes(self.write)


def race(title, ours, theirs, rounds):
    """Time two calls in turn, by the clock and by the processor time of all threads."""

    def seconds(call):
        started = np.array([time.perf_counter(), time.process_time()])
        call()
        return [time.perf_counter(), time.process_time()] - started

    medians = np.median([[seconds(ours), seconds(theirs)] for _ in range(rounds)], axis=0)
    for clock, (own, other) in zip(["wall", "CPU"], medians.T, strict=True):
        ratio = other / max(own, 1e-9)  # some processor clocks tick slowly
        print(f"{title}, {clock}: {own:.3f} s; scikit-learn {other:.3f} s; ratio {ratio:.1f}")


def main(argv=None):
    # Here, to stay out of the suite's peak memory.
    from sklearn.datasets import dump_svmlight_file, load_svmlight_file

    from .data import find

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args(argv)
    X, y = find(options.data) if options.data else documents()
    with TemporaryDirectory() as folder:
        own, path = Path(folder, "own.svm"), str(Path(folder, "data.svm"))
        dump = partial(dump_svmlight_file, X, y, path, zero_based=False)
        race("writing", partial(ms.save_svmlight, own, X, y), dump, options.rounds)
        print(f"scikit-learn's file: {Path(path).stat().st_size / 1e6:.0f} MB")
        ours, theirs = partial(ms.load_svmlight, path), partial(load_svmlight_file, path)
        race("reading", ours, theirs, options.rounds)

        results = [(A.data, A.indices, A.indptr, labels) for A, labels in (ours(), theirs())]
        print("identical values:", all(map(np.array_equal, *results)))
        size, peak = sum(array.nbytes for array in results[0]), peak_bytes(ours)
        print(f"peak memory: {peak / 1e6:.0f} MB, {peak / size:.2f} times the result")


if __name__ == "__main__":
    main()
