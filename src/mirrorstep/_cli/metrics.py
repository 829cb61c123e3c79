"""How good predictions are against a file's own labels. Scores come a block of rows at a time."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._models.model import Model, best_classes, top_classes
from .._objective.targets import as_indicator
from .._utils.types import Floats
from .labels import listed, warn_of_unknown
from .summary import plain_labels

# The usual values of k for the precision at k.
_RANKS = 1, 3, 5


class Metrics(ABC):
    @abstractmethod
    def add(self, scores: Floats) -> None:
        """Take the scores of the next rows."""

    @abstractmethod
    def report(self, name: str) -> str:
        """Return one line. `name` is that of the file with the labels."""


def metrics_for(model: Model, y: Any, top: int | None) -> Metrics:
    if model.classes is None:
        return _Errors(model, y)
    return _LabelMetrics(model, y, top) if model.multi_output else _Accuracy(model, y, top)


def _labelled(y: NDArray[Any]) -> tuple[NDArray[np.bool_], str]:
    """Return which rows have a label, and a note of the others."""
    missing = y == "" if y.dtype == object else np.isnan(y)
    known = ~missing.reshape(len(y), -1).any(axis=1)
    note = "" if known.all() else f", leaving out {np.count_nonzero(~known)} row(s) without a label"
    return known, note


class _Errors(Metrics):
    """Several targets are pooled."""

    def __init__(self, model: Model, y: NDArray[Any]) -> None:
        self.y, self.n_targets, self.blocks = y, model.n_scores, list[Floats]()
        self.comparable = y.size == len(y) * self.n_targets

    def add(self, scores: Floats) -> None:
        if self.comparable:
            self.blocks.append(scores)

    def report(self, name: str) -> str:
        known, note = _labelled(self.y)
        if self.y.dtype == object or not known.any():
            return "no errors to report: the file's labels are not numbers"
        if not self.comparable:
            return f"no errors to report: the file does not have {self.n_targets} target(s) a row"
        errors = np.abs(self.y[known] - np.concatenate(self.blocks)[known]).ravel()
        root = np.hypot.reduce(errors) / np.sqrt(len(errors))
        return f"root mean squared error {root:.6g}, mean absolute error {errors.mean():.6g}{note}"


class _Accuracy(Metrics):
    def __init__(self, model: Model, y: NDArray[Any], top: int | None) -> None:
        assert model.classes is not None
        self.y, self.top, self.classes, self.tie_order = y, top or 1, model.classes, model.tie_order
        self.blocks: list[NDArray[Any]] = []  # each row's best places in `classes`

    def add(self, scores: Floats) -> None:
        places = np.arange(len(self.classes))
        if self.top > 1:
            self.blocks.append(top_classes(scores, places, self.top, self.tie_order)[0])
        else:
            self.blocks.append(best_classes(scores, places, self.tie_order)[:, None])

    def report(self, name: str) -> str:
        known, note = _labelled(self.y)
        y, classes = self.y[known], self.classes
        if is_text := y.dtype == object:
            classes = np.array(list(map(str, plain_labels(classes))), object)
        if not ((is_text or classes.dtype.kind in "biuf") and np.isin(y, classes).any()):
            return f"no accuracy: the file's labels are not the model's classes ({listed(classes)})"
        warn_of_unknown(y, classes, name)
        hits = classes[np.concatenate(self.blocks)[known]] == y[:, None]
        correct = int(np.count_nonzero(hits[:, 0]))
        within = f", top-{self.top} accuracy {hits.sum() / len(y):.2%}" * (self.top > 1)
        return f"accuracy {correct / len(y):.2%} ({correct}/{len(y)}){within}{note}"


class _LabelMetrics(Metrics):
    """Precision at k, and F1 of the labels whose scores are positive."""

    def __init__(self, model: Model, y: Any, top: int | None) -> None:
        self.n_labels, y = model.n_scores, as_indicator(y)
        self.ranks = sorted(k for k in {*_RANKS, top or 1} if k <= self.n_labels)
        self.unknown = y.indices[y.indices >= self.n_labels]
        y.resize(y.shape[0], self.n_labels)
        self.y, self.n_rows = y, 0
        self.hits_by_rank = np.zeros(self.ranks[-1], np.int64)
        self.hits, self.predicted = np.zeros((2, self.n_labels), np.int64)  # by label

    def add(self, scores: Floats) -> None:
        truth = self.y[self.n_rows : self.n_rows + len(scores)].toarray() > 0
        self.n_rows += len(scores)
        best = top_classes(scores, np.arange(self.n_labels), self.ranks[-1], None)[0]
        self.hits_by_rank += np.take_along_axis(truth, best, axis=1).sum(axis=0)
        self.predicted += (predicted := scores > 0).sum(axis=0)
        self.hits += (predicted & truth).sum(axis=0)

    def report(self, name: str) -> str:
        if self.y.nnz == 0:
            return f"no scores: no row has any of the model's {self.n_labels:,} labels"
        if len(self.unknown):
            warnings.warn(
                f"{name} has labels that the model lacks ({listed(np.unique(self.unknown))}), "
                f"which count as missed {len(self.unknown):,} time(s)",
                stacklevel=1,
            )
        precisions = [self.hits_by_rank[:k].sum() / (k * self.n_rows) for k in self.ranks]
        counts = self.predicted + np.bincount(self.y.indices, minlength=self.n_labels)
        micro = 2 * self.hits.sum() / (counts.sum() + len(self.unknown))
        macro = np.mean(2 * self.hits / np.maximum(counts, 1))
        parts = [f"precision at {k} {x:.2%}" for k, x in zip(self.ranks, precisions, strict=True)]
        return ", ".join([*parts, f"micro F1 {micro:.2%}", f"macro F1 {macro:.2%}"])
