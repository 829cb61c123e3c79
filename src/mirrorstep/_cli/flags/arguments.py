"""The command line's grammar. Each command is the `run` function of its module in `commands`."""

import argparse
from functools import partial
from typing import NoReturn

from ..._objective.losses import CLASSIFICATION, REGRESSION
from ..._version import __version__
from . import values
from .data import add_data_flags
from .scale import add_scale_flags


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation that works today would break when a longer flag is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mirrorstep: error: {message} (see {self.prog} --help)\n")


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

    train = command("train", "fit a linear classifier or regression to data files")
    data_help = "svmlight, CSV, TSV or .npz; text may be compressed, or - for standard input"
    train.add_argument("data", nargs="+", metavar="DATA", help=data_help)
    train.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    train.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the convergence, and the scores of --cv, to a .png, .svg or .pdf file",
    )
    _add_model_options(train)
    add_scale_flags(train)

    predict = command("predict", "write one prediction a line, and report how good they are")
    predict.add_argument("model", metavar="MODEL")
    predict.add_argument("data", nargs=1, metavar="DATA", help=data_help)
    predict.add_argument(
        "-o", "--output", metavar="OUT", help="write here; as a table if it is *.csv or *.tsv"
    )
    predict.add_argument(
        "--probabilities",
        action="store_true",
        help="write each class's probability, in ascending order of the labels",
    )
    predict.add_argument(
        "--top",
        type=values.integer,
        metavar="K",
        help="write each row's K best classes or labels, best first",
    )

    inspect = command("inspect", "describe a model file")
    inspect.add_argument("model", metavar="MODEL")

    export = command("export", "write a model in LIBLINEAR's format")
    export.add_argument("model", metavar="MODEL")
    export.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")

    for reader, default in (train, "0 if the data use it, else 1"), (predict, "as in training"):
        add_data_flags(reader, default_base=default)
        reader.add_argument(
            "--threads",
            dest="n_jobs",
            type=values.integer,
            metavar="N",
            help="share out the classes, the folds, and the rows to check or predict (default: 1)",
        )
        reader.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    for reporter in train, inspect:
        reporter.add_argument("--json", action="store_true", help="print the summary as JSON")
    return parser


def _add_model_options(train: argparse.ArgumentParser) -> None:
    """Each flag is stored under its estimator parameter's name, and is None unless given."""
    group = train.add_argument_group("model and solver")
    strength = group.add_mutually_exclusive_group()
    strength.add_argument(
        "--alpha",
        type=values.non_negative,
        metavar="A",
        help="the penalty's strength (default: 1e-4)",
    )
    strength.add_argument("-C", type=values.number, help="LIBLINEAR's C: alpha = 1 / (C rows)")
    strength.add_argument(
        "--cv",
        type=partial(values.integer, minimum=2),
        metavar="K",
        help="choose alpha by cross-validation on K shuffled folds",
    )
    add = group.add_argument
    add(
        "--alphas",
        type=values.alphas,
        metavar="N|A,B",
        help="for --cv: how many, or which (default: 20)",
    )
    add("--scoring", metavar="NAME", help="for --cv: the name of a scikit-learn scorer")
    add(
        "--loss",
        choices=[*CLASSIFICATION, *REGRESSION],
        metavar="L",
        help=f"to classify: {', '.join(CLASSIFICATION)}; to regress: {', '.join(REGRESSION)} "
        "(default: hinge)",
    )
    add(
        "--epsilon",
        type=values.non_negative,
        help="for huber and the insensitive losses (default: 0.1)",
    )
    add("--quantile", type=values.number, metavar="Q", help="for --loss quantile (default: 0.5)")
    add("--penalty", choices=["l2", "l1", "elasticnet", "none"], help="(default: l2)")
    add("--l1-ratio", type=values.non_negative, metavar="R", help="for elasticnet (default: 0.15)")
    add(
        "--penalty-factor",
        type=values.penalty_factor,
        metavar="F",
        help="multiply each feature's penalty; 0 leaves it unpenalised. A list as in 0,1,1, a file "
        "with a number on each line, or a table's columns as in age=0,income=0.5",
    )
    add(
        "--prune-below",
        type=values.non_negative,
        metavar="T",
        help="drop the weights of smaller size while training, and keep the model sparse",
    )
    add("--class-weight", type=values.class_weight, metavar="W", help="balanced, or as in 1=5,-1=1")
    add("--sample-weights", metavar="FILE", help="a text file with one weight for each row")
    add("--warm-start", dest="start", metavar="MODEL", help="start from its weights and settings")
    add("--no-intercept", dest="fit_intercept", action="store_const", const=False, help="fix b = 0")
    add("--solver", choices=["auto", "dual", "newton", "smd", "sbda"], help="(default: auto)")
    averages = ["last", "uniform", "linear", "step", "inverse-step"]
    add("--average", choices=averages, help="for smd and sbda")
    add("--blocks", type=values.integer, metavar="N", help="for smd and sbda: the number of blocks")
    add(
        "--tol",
        type=values.non_negative,
        help="stop at this gap, relative to the objective (default: 1e-3)",
    )
    add("--max-iter", type=values.integer, metavar="N", help="the most epochs (default: 1000)")
    add("--check-every", type=values.integer, metavar="N", help="also check the gap every N epochs")
    add(
        "--seed",
        dest="random_state",
        type=partial(values.integer, minimum=0),
        default=0,
        metavar="N",
        help="(default: 0)",
    )
