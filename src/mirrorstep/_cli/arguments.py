"""The command line's grammar. Each command is the `run` function of the module of its name."""

import argparse
import math
from typing import NoReturn

from .._version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation that works today would break when a longer flag is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mirrorstep: error: {message} (see {self.prog} --help)\n")


def _number(text: str, *, allow_zero: bool = False) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if 0 < value < math.inf or (allow_zero and value == 0):
        return value
    kind = "non-negative" if allow_zero else "positive"
    raise argparse.ArgumentTypeError(f"expected a {kind} number, got {text!r}")


def _integer(text: str, *, minimum: int = 1) -> int:
    if text.isdecimal() and int(text) >= minimum:
        return int(text)
    raise argparse.ArgumentTypeError(f"expected an integer of at least {minimum}, got {text!r}")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mirrorstep",
        description="Train large linear models, with a certificate for every answer.",
    )
    parser.add_argument("--version", action="version", version=f"mirrorstep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )

    command("demo", "train on synthetic text with 138,921 features")

    train = command("train", "fit a linear SVM to svmlight files")
    train.add_argument("data", nargs="+", metavar="DATA", help="svmlight files, plain or gzip")
    train.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    _add_model_options(train)

    predict = command("predict", "write one predicted label a line, and report the accuracy")
    predict.add_argument("model", metavar="MODEL")
    predict.add_argument("data", metavar="DATA", help="an svmlight file, plain or gzip")
    predict.add_argument("-o", "--output", metavar="OUT", help="write here, not to standard output")

    inspect = command("inspect", "describe a model file")
    inspect.add_argument("model", metavar="MODEL")

    for reader, default in (train, "0 if the data use it, else 1"), (predict, "as in training"):
        reader.add_argument(
            "--index-base",
            type=int,
            choices=(0, 1),
            help=f"the index of the first feature (default: {default})",
        )
        reader.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    for reporter in train, inspect:
        reporter.add_argument("--json", action="store_true", help="print the summary as JSON")
    return parser


def _add_model_options(train: argparse.ArgumentParser) -> None:
    """Each flag is stored under its estimator parameter's name, and is None unless given."""
    group = train.add_argument_group("model and solver")
    strength = group.add_mutually_exclusive_group()
    strength.add_argument("--alpha", type=_number, metavar="A", help="the penalty (default: 1e-4)")
    strength.add_argument("-C", type=_number, help="LIBLINEAR's C: alpha = 1 / (C rows)")
    add = group.add_argument
    add("--loss", choices=["hinge"])
    add("--no-intercept", dest="fit_intercept", action="store_const", const=False, help="fix b = 0")
    add("--solver", choices=["auto", "dual", "smd", "sbda"], help="(default: auto)")
    averages = ["last", "uniform", "linear", "step", "inverse-step"]
    add("--average", choices=averages, help="for smd and sbda")
    add("--blocks", type=_integer, metavar="N", help="for smd and sbda: the number of blocks")
    add(
        "--tol",
        type=lambda text: _number(text, allow_zero=True),
        help="stop at this gap, relative to the objective (default: 1e-3)",
    )
    add("--max-iter", type=_integer, metavar="N", help="the most epochs (default: 1000)")
    add(
        "--seed",
        dest="random_state",
        type=lambda text: _integer(text, minimum=0),
        default=0,
        metavar="N",
        help="(default: 0)",
    )
