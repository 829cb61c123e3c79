"""`mirrorstep export`."""

from argparse import Namespace

from ..._models.liblinear import export_model
from ..files import check_output, read_model


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.model])
    export_model(arguments.output, read_model(arguments.model))
