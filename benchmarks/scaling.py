"""Rounds and bytes of a fit on a Dask cluster of two workers, on this machine.

python -m benchmarks.scaling [DATA] [--alpha A]
"""

import argparse
import time
from unittest import mock

import numpy as np

import mirrorstep as ms

from . import data

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def as_blocks(X, n_blocks):
    """Return a Dask array of a sparse matrix."""
    import dask.array as da

    return da.from_array(X, (-(-X.shape[0] // n_blocks), -1), asarray=False)


def bytes_between_workers(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def loopback_bytes():
    """All that any process sent: between workers, and to and from the scheduler."""
    import psutil

    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def measure(client, model, blocks, y):
    """Return the passes over the blocks, and the bytes sent and the seconds for all of them."""
    from mirrorstep._shards.dask.cluster import ClusterShards

    with mock.patch.object(
        ClusterShards, "run", autospec=True, side_effect=ClusterShards.run
    ) as passes:
        before, started = loopback_bytes(), time.perf_counter()
        ms.distributed.fit(model, blocks, y, client)
        return passes.call_count, loopback_bytes() - before, time.perf_counter() - started


def main(arguments=None):
    from distributed import Client, wait

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="text")
    parser.add_argument("--alpha", type=float, default=1e-4)
    options = parser.parse_args(arguments)
    X, y = data.find(options.data)
    alone = ms.LinearClassifier(alpha=options.alpha, random_state=0).fit(X, y)
    print(f"one machine: objective {alone.objective_:.6f}, gap {alone.dual_gap_:.1e}")
    print(f"a vector of the model's size is {8 * X.shape[1] / 1e6:.2f} MB")
    orders = {"shuffled": np.random.default_rng(0).permutation(len(y)), "sorted": np.argsort(y)}
    with Client(n_workers=2, threads_per_worker=1, **LOOPBACK) as client:
        for order, rows in orders.items():
            for n_blocks in 2, 4, 8:
                blocks = as_blocks(X[rows], n_blocks).persist()
                wait(blocks)
                for solver in "auto", "dual":
                    model = ms.LinearClassifier(alpha=options.alpha, solver=solver, random_state=0)
                    rounds, n_bytes, seconds = measure(client, model, blocks, y[rows])
                    print(
                        f"{order:<9}{n_blocks} shards  {solver:<5}{rounds:4} rounds "
                        f"{n_bytes / 1e6:6.0f} MB {seconds:5.1f} s  "
                        f"objective {model.objective_:.6f}, gap {model.dual_gap_:.1e}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
