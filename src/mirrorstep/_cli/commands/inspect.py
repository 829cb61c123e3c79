"""`mirrorstep inspect`."""

from argparse import Namespace

from ..files import read_model
from ..summary import print_summary, summarise


def run(arguments: Namespace) -> None:
    print_summary(summarise(read_model(arguments.model, keep_sparse=True)), arguments.json)
