"""`train`'s flags for large data and long runs."""

import argparse

from .values import non_negative, number


def add_scale_flags(train: argparse.ArgumentParser) -> None:
    group = train.add_argument_group("large data and long runs")
    add, place = group.add_argument, group.add_mutually_exclusive_group().add_argument
    place("--stream", action="store_true", help="keep only a few chunks of the rows in memory")
    place("--scheduler", metavar="ADDRESS", help="let a Dask cluster's workers read the files")
    add("--chunk-mb", type=number, metavar="MB", help="for --stream: a chunk's size (default: 32)")
    add("--cache-dir", metavar="DIR", help="for --stream: where to keep the rows between epochs")
    add("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    file = group.add_mutually_exclusive_group().add_argument
    file("--checkpoint", metavar="FILE", help="where to save progress (default: MODEL.checkpoint)")
    file("--no-checkpoint", action="store_true", help="save none")
    add(
        "--checkpoint-every",
        type=non_negative,
        metavar="SECONDS",
        help="(default: a tenth of the time so far, from 2 to 300)",
    )
