"""`mirrorstep export`."""

from argparse import Namespace

from ..files import check_output, read_model


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.model])
    read_model(arguments.model).save_liblinear(arguments.output)
