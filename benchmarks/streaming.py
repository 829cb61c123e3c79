"""Time and peak memory of `mirrorstep train --stream` on a large file, beside a fit in memory.

python -m benchmarks.streaming FOLDER [--rows N]

The folder gets two files of synthetic text, one sorted by label, unless they are there already.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import mirrorstep as ms

from . import data


def write_files(paths, n_rows):
    from mirrorstep._utils.synthetic import PAPER_FEATURES, make_documents

    X, y = make_documents(n_rows, PAPER_FEATURES)
    ms.save_svmlight(paths[0], X, y)
    order = y.argsort(kind="stable")
    ms.save_svmlight(paths[1], X[order], y[order])


def train(path, *flags):
    """Return the summary, the seconds and the most resident megabytes, on Linux."""
    command = ["-m", "mirrorstep", "train", path, "-o", path.with_suffix(".model"), "--json"]
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *command, *flags], stdout=subprocess.PIPE) as process:
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    return summary, time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    paths = [options.folder / f"{name}-{options.rows}.svm" for name in ("shuffled", "sorted")]
    if not all(path.exists() for path in paths):
        # A child's peak memory starts at its parent's, so this process must stay small.
        writer = multiprocessing.Process(target=write_files, args=(paths, options.rows))
        writer.start()
        writer.join()
    for path in paths:
        print(f"{path.name}: {path.stat().st_size / 1e9:.2f} GB")
        for flags in [], ["--stream"]:
            summary, seconds, peak = train(path, *flags)
            print(
                f"  {'streamed' if flags else 'in memory':<10}{seconds:6.1f} s {peak:6.0f} MB "
                f"{summary['n_iter']:3} epochs  objective {summary['objective']:.6f}, "
                f"gap {summary['dual_gap']:.1e}",
                flush=True,
            )


class Stream:
    timeout = 300

    def setup_cache(self):
        ms.save_svmlight("text.svm", *data.MAKERS["text"]())

    def setup(self):
        self.model, self.fit = ms.LinearClassifier(random_state=0), ms.streaming.fit

    def time_fit(self):
        self.fit(self.model, "text.svm")

    def peakmem_fit(self):
        self.fit(self.model, "text.svm")


if __name__ == "__main__":
    main()
