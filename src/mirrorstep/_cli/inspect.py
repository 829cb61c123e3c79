"""`mirrorstep inspect`."""

from argparse import Namespace

from .._linear.loading import load
from .summary import print_summary, summarise


def run(arguments: Namespace) -> None:
    print_summary(summarise(load(arguments.model)), arguments.json)
