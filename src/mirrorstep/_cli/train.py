"""`mirrorstep train`."""

import time
from argparse import Namespace

from .._linear.classifier import LinearClassifier
from .._linear.solvers import choose_solver
from .files import check_output, read_data, shows_progress
from .summary import print_summary, summarise


def run(arguments: Namespace) -> None:
    model = LinearClassifier()
    flags = {name: getattr(arguments, name, None) for name in model.get_params()}
    model.set_params(**{name: value for name, value in flags.items() if value is not None})
    # Find what mistakes we can before a long read.
    choose_solver(model.get_params())
    check_output(arguments.output, arguments.data)

    X, y, index_base = read_data(arguments.data, None, arguments.index_base, arguments.quiet)
    if arguments.C is not None:
        model.alpha = 1 / (arguments.C * len(y))
    model.verbose = shows_progress(arguments.quiet)
    started = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - started
    model.verbose, model._index_base = False, index_base
    model.save(arguments.output)
    print_summary(summarise(model) | {"n_samples": len(y), "seconds": seconds}, arguments.json)
