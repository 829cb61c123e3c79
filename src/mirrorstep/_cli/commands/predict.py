"""`mirrorstep predict`."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator

from ..._io.text.compression import write_text
from ..._io.text.reader import naming_memory_errors, source_name
from ..._models.model import PROBABILISTIC_LOSSES, Model
from ..._objective.design import as_rows
from ..._utils.threads import count_threads
from ..files import check_output, read_data, read_model
from ..memory import remedy_for_rows
from ..metrics import metrics_for
from ..predictions import PredictionLines


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.model, *arguments.data, arguments.labels])
    model, n_threads = (
        read_model(arguments.model, keep_sparse=True),
        count_threads(arguments.n_jobs),
    )
    _check_flags(arguments, model)
    data = read_data(arguments, model)
    if data.index_base == 1 and model.index_base is None and arguments.index_base is None:
        warnings.warn(
            "the model was not trained from an svmlight file, so the first feature is taken to "
            "have index 1; pass --index-base to say which",
            stacklevel=1,
        )
    elif (data.index_base, model.index_base, arguments.index_base) == (0, 1, None):
        warnings.warn(
            "the file has a header, so its first feature is taken to have index 0, though the "
            "training files counted from 1; pass --index-base to say which",
            stacklevel=1,
        )
    lines = PredictionLines(model, arguments, data.format)
    metrics = None if data.y is None else metrics_for(model, data.y, arguments.top)

    def texts() -> Iterator[str]:
        header = lines.header
        for scores in model.score_blocks(as_rows(data.X, n_threads), n_threads):
            if metrics:
                metrics.add(scores)
            yield header + lines.of(scores)
            header = ""

    with naming_memory_errors(arguments.data, remedy_for_rows(arguments, data.format)):
        if arguments.output is None:
            sys.stdout.writelines(texts())
            sys.stdout.flush()
        else:
            write_text(arguments.output, lines.encoded(texts()))
    if metrics:
        print(metrics.report(source_name(arguments.labels or arguments.data[0])), file=sys.stderr)


def _check_flags(arguments: Namespace, model: Model) -> None:
    if arguments.probabilities and (loss := model.parameters["loss"]) not in PROBABILISTIC_LOSSES:
        raise ValueError(
            f"--probabilities needs log_loss, multinomial or modified_huber, not {loss}"
        )
    if arguments.multilabel and not (model.multi_output and model.classes is not None):
        raise ValueError(f"{arguments.model} was not trained with --multilabel")
    if arguments.top is None:
        return
    if model.classes is None:
        raise ValueError(f"--top ranks classes or labels, and {arguments.model} is a regression")
    if arguments.top > len(model.classes):
        noun = "labels" if model.multi_output else "classes"
        raise ValueError(
            f"--top {arguments.top} is more than the model's {len(model.classes)} {noun}"
        )
