"""The boundary for y: labels and weights become each problem's targets, and the rows' weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._kernels.linear.certificate import accurate_dot
from .._utils.cached import cached
from .._utils.checks import check_number, check_reals, check_vector
from .._utils.memory import require_outputs
from .._utils.sparse import row_starts, to_csr
from .._utils.types import Floats, Integers
from .statistics import TargetStats

ClassWeight = Mapping[Any, float] | str | None


@dataclass(frozen=True)
class Targets:
    """Two classes or a regression make one problem. More make one each, against the rest.

    A y of several columns is multi-output, and makes a problem of each column.
    """

    classes: NDArray[Any] | None  # sorted; None for regression
    # Each row's place in `classes` or -1; or its target. If multi-output, a row for each row: a CSR
    # matrix that stores only the labels that it has, or an array of its targets.
    values: Any
    row_weights: Floats  # sample weight times class weight, over the total; zeros if there is none
    mean_weight: float  # before that division, of the rows that have any

    @property
    def multi_output(self) -> bool:
        return bool(self.values.ndim == 2)

    @property
    def n_problems(self) -> int:
        if self.multi_output:
            return int(self.values.shape[1])
        return 1 if self.classes is None or len(self.classes) == 2 else len(self.classes)

    def positive_class(self, k: int) -> int:
        return 1 if self.n_problems == 1 else k

    def of_problem(self, k: int) -> Floats:
        if self.classes is None:
            return np.ascontiguousarray(self.values[:, k] if self.multi_output else self.values)
        if self.multi_output:
            targets = np.full(len(self.row_weights), -1.0)
            targets[self.rows_with_label(k)] = 1
            return targets
        return np.asarray(2.0 * (self.values == self.positive_class(k)) - 1)

    def stats_of(self, k: int) -> TargetStats | None:
        """Return the scales of a regression problem's targets."""
        return None if self.classes is not None else self._target_stats[k]

    @cached
    def _target_stats(self) -> list[TargetStats]:
        columns = map(self.of_problem, range(self.n_problems))
        return [TargetStats.of(column, self.row_weights) for column in columns]

    def rows_with_label(self, k: int) -> Integers:
        """Return, in ascending order, the rows that have a 1 in column k of the labels."""
        columns = self._label_columns
        return np.asarray(columns.indices[columns.indptr[k] : columns.indptr[k + 1]])

    def as_bits(self, problems: Sequence[int]) -> NDArray[np.uint32]:
        """Return a word for each row, whose bit k is set if it is positive in `problems[k]`."""
        assert self.classes is not None
        bits = np.uint32(1) << np.arange(len(problems), dtype=np.uint32)
        words = np.zeros(
            len(self.row_weights) if self.multi_output else len(self.classes) + 1, "u4"
        )
        for k, bit in zip(problems, bits, strict=True):
            words[self.rows_with_label(k) if self.multi_output else self.positive_class(k)] |= bit
        return words if self.multi_output else words[self.values]

    @cached
    def _label_columns(self) -> Any:
        return self.values.tocsc()

    @cached
    def class_totals(self) -> Floats:
        """The sum of `row_weights` in each class, or in the rows that have each label."""
        assert self.classes is not None
        if self.multi_output:
            return np.asarray(self.values.T @ self.row_weights, np.float64)
        totals = np.bincount(self.values + 1, self.row_weights, len(self.classes) + 1)
        return np.asarray(totals[1:], np.float64)

    def sides(self, k: int) -> tuple[float, float]:
        """Return the weight of a classification problem's negative rows, and of its positive."""
        totals, positive = self.class_totals, self.positive_class(k)
        own = float(totals[positive])
        if own < 0.5:
            return self._total_weight - own, own
        # A difference would leave rounding errors, where the other side may be tiny or empty.
        if self.multi_output:
            return float(np.delete(self.row_weights, self.rows_with_label(k)).sum()), own
        return float(np.delete(totals, positive).sum()), own

    @cached
    def _total_weight(self) -> float:
        return float((self.row_weights if self.multi_output else self.class_totals).sum())

    def require_weight(self) -> None:
        if not self.row_weights.any():
            raise ValueError("all weights are zero; at least one row needs a non-zero weight")

    def require_two_classes(self) -> None:
        if self.classes is None or self.multi_output:  # a label may have one side
            return
        if np.count_nonzero(self.class_totals) < 2:
            raise _one_class(self.classes[self.class_totals.argmax()])


def _one_class(label: object) -> ValueError:
    return ValueError(f"y has only one class with any weight ({label}), and a classifier needs two")


def encode_numbers(y: ArrayLike, n_rows: int, sample_weight: ArrayLike | None) -> Targets:
    return Targets(None, as_numbers(y, n_rows), *_normalised(as_weights(sample_weight, n_rows)))


def as_numbers(y: ArrayLike, n_rows: int) -> Floats:
    """Return a vector, or a column for each target if there are several."""
    given = as_outputs(y, n_rows)
    targets = check_reals("y", given.toarray() if sp.issparse(given) else given)
    if (largest := np.abs(targets).max()) > 1e150:
        raise ValueError(f"y has values too large for float64 to square, such as {largest:g}")
    return targets


def encode_labels(
    y: ArrayLike,
    n_rows: int,
    sample_weight: ArrayLike | None,
    class_weight: ClassWeight,
    known: NDArray[Any] | None = None,
) -> Targets:
    """Unless the classes are `known`, they are those in `y` that have any weight.

    If sample weights leave a single class, as a bootstrap sample may, all of y's are kept.
    """
    labels = as_outputs(y, n_rows)
    if labels.ndim == 2:
        return _encode_indicator(labels, sample_weight, class_weight, known)
    classes = find_classes(labels)
    if known is not None:
        if strangers := set(classes.tolist()) - set(known.tolist()):
            raise ValueError(f"y has the label {min(strangers)!r}, which is not one of {known}")
        classes = known
    if len(classes) < 2:
        raise _one_class(classes[0])
    two = len(classes) == 2
    codes = (labels == classes[1]).astype(np.intp) if two else np.searchsorted(classes, labels)
    if sample_weight is None and class_weight is None:
        return Targets(classes, codes, np.full(n_rows, 1 / n_rows), 1)

    weights = as_weights(sample_weight, n_rows)
    targets = Targets(classes, codes, *_row_weights(classes, codes, weights, class_weight))
    if known is not None:
        return targets
    targets.require_weight()
    if np.ptp(codes[weights > 0]) == 0:
        return targets
    targets.require_two_classes()
    present = targets.class_totals > 0
    codes = np.where(present, present.cumsum() - 1, -1)[codes]
    return Targets(classes[present], codes, targets.row_weights, targets.mean_weight)


def _encode_indicator(
    labels: Any,
    sample_weight: ArrayLike | None,
    class_weight: ClassWeight,
    known: NDArray[Any] | None,
) -> Targets:
    n_rows, n_labels = labels.shape
    require_outputs(n_labels)
    if class_weight is not None:
        raise ValueError(
            "class_weight needs one class for each row, and y has a column for each label. Weigh "
            "the rows with sample_weight, or give each label its own fit with OneVsRestClassifier"
        )
    if known is not None and not np.array_equal(known, np.arange(n_labels)):
        raise ValueError(
            f"y has a column for each of {n_labels} labels, so the classes must be 0 to "
            f"{n_labels - 1}, but they are {known}"
        )
    weights = _normalised(as_weights(sample_weight, n_rows))
    return Targets(np.arange(n_labels), as_indicator(labels), *weights)


def as_indicator(labels: Any) -> Any:
    """Return a new CSR matrix of the ones in a matrix from `as_outputs`, with ascending indices."""
    if sp.issparse(labels):
        labels = sp.csr_array(labels, dtype=np.float64, copy=True)
        labels.sum_duplicates()
        labels.eliminate_zeros()
        values, columns, starts = labels.data, labels.indices, labels.indptr
    else:
        places = np.flatnonzero(labels != 0)
        rows, columns = np.divmod(places, labels.shape[1])
        values, starts = labels[rows, columns], np.searchsorted(rows, np.arange(len(labels) + 1))
    if (wrong := np.flatnonzero(values != 1)).size:
        row, value = np.searchsorted(starts, wrong[0], "right") - 1, values[wrong[:1]].tolist()[0]
        raise ValueError(
            f"a y of several columns must hold only 0 and 1, but row {row} has {value!r} in column "
            f"{columns[wrong[0]]}. MultiLabelBinarizer makes such a y from lists of labels"
        )
    return sp.csr_array((np.ones(len(values), np.int8), columns, starts), shape=labels.shape)


def reweigh(targets: Targets, sample_weight: Floats, class_weight: ClassWeight) -> Targets:
    """Return the same rows and classes under other weights."""
    classes, values = targets.classes, targets.values
    if classes is None or targets.multi_output:
        return Targets(classes, values, *_normalised(sample_weight))
    if isinstance(class_weight, Mapping):  # it may name classes that have been left out
        class_weight = {label: class_weight.get(label, 1) for label in classes.tolist()}
    weights = np.where(values >= 0, sample_weight, 0)
    return Targets(classes, values, *_row_weights(classes, values, weights, class_weight))


def as_outputs(y: Any, n_rows: int) -> Any:
    """Return a vector; or if y has several columns, an array or a CSR matrix of them."""
    if y is None or np.ma.is_masked(y):
        return as_column(y, n_rows)
    outputs = _sparse_outputs(y) if sp.issparse(y) else _dense_outputs(y)
    if outputs.ndim != 2 or outputs.shape[1] < 2:
        return as_column(outputs.toarray() if sp.issparse(outputs) else outputs, n_rows)
    if outputs.shape[0] != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {outputs.shape[0]}")
    return outputs


def _dense_outputs(y: Any) -> Any:
    if getattr(y, "ndim", 0) == 2 and hasattr(y, "iloc") and y.shape[1] > 1:
        if hasattr(y, "sparse") and not any(dtype.fill_value for dtype in y.dtypes):
            return y.sparse.to_coo().tocsr()
        if not all(isinstance(dtype, np.dtype) for dtype in y.dtypes):
            return y.astype(object).to_numpy(na_value=np.nan)  # pandas' NA cannot be compared
    try:
        return np.asarray(y)
    except ValueError:
        raise ValueError(
            "the rows of y differ in length. If they are lists of labels, MultiLabelBinarizer "
            "makes a column for each label"
        ) from None


def _sparse_outputs(y: Any) -> Any:
    """SciPy trusts the indices, so they are checked before it reads them."""
    if y.dtype.kind not in "biuf":
        raise ValueError(f"y must hold real numbers, got dtype {y.dtype}")
    if y.ndim != 2:
        return y
    y = y if y.format == "csr" else to_csr(y, "y")
    starts = row_starts(y, "y")
    columns = y.indices[: starts[-1]]
    if (outside := np.flatnonzero((columns < 0) | (columns >= y.shape[1]))).size:
        raise ValueError(
            f"y is a broken CSR matrix: row {np.searchsorted(starts, outside[0], 'right') - 1} has "
            f"column index {columns[outside[0]]}, but there are {y.shape[1]} columns"
        )
    return y


def as_column(y: Any, n_rows: int) -> NDArray[Any]:
    if y is None:
        raise ValueError("this estimator requires y to be passed, but the target y is None")
    if np.ma.is_masked(y):
        raise ValueError("y has masked values; fill them in or drop their rows")
    labels = np.asarray(y)
    if labels.ndim not in (1, 2) or labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"y should be a 1d array, got an array of shape {labels.shape} instead")
    if len(labels) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(labels)} labels")
    labels = labels.ravel()
    return labels.astype(object) if labels.dtype.kind == "T" else labels  # variable-width strings


def find_classes(labels: NDArray[Any]) -> NDArray[Any]:
    if labels.dtype.kind not in "biufUSO":
        raise ValueError(f"Unknown label type: y has dtype {labels.dtype}")
    try:
        classes = np.unique(_fewer(labels))
    except TypeError:
        raise ValueError("y mixes labels of different types, or has missing ones") from None
    if labels.dtype.kind == "O" and not all(isinstance(label, str) for label in classes):
        raise ValueError("Unknown label type: y has dtype object, but does not hold strings")
    if labels.dtype.kind == "f":
        if not np.isfinite(classes).all():
            raise ValueError(f"y contains {'NaN' if np.isnan(classes).any() else 'infinity'}")
        if (fractional := classes != np.round(classes)).any():
            raise ValueError(
                f"Unknown label type: y has continuous values such as {classes[fractional][0]}, "
                "and a classifier needs whole numbers or strings"
            )
    return classes


def merge_classes(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Return the classes of two parts of y. NumPy alone would turn numbers into text."""
    kinds = [{"U": "O", "O": "O", "S": "S"}.get(part.dtype.kind) for part in (first, second)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"y mixes labels of different types, such as {first[0]!r} and {second[0]!r}"
        )
    return find_classes(np.concatenate([first, second]))


def _fewer(labels: NDArray[Any]) -> NDArray[Any]:
    """Return the same set of labels. Two numbers are quicker to confirm than to find."""
    if labels.dtype.kind not in "biuf" or len(labels) == 0:
        return labels
    ends = np.array([labels.min(), labels.max()], labels.dtype)
    return ends if ((labels == ends[0]) | (labels == ends[1])).all() else labels


def as_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    given = np.full(n_rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    return check_vector("sample_weight", given, n_rows, allow_zero=True)


def _row_weights(
    classes: NDArray[Any], codes: NDArray[np.intp], weights: Floats, class_weight: ClassWeight
) -> tuple[Floats, float]:
    row_weights, mean_weight = _normalised(weights)
    if isinstance(class_weight, Mapping):
        known = classes.tolist()
        # A fold of a cross-validation may lack a class, so a spare key alone is no mistake.
        spare = [label for label in class_weight if label not in known]
        if spare and any(label not in class_weight for label in known):
            raise ValueError(f"class_weight names {spare[0]!r}, which is not a class in y")
        factors = np.array(
            [
                check_number(
                    f"class_weight[{label!r}]", class_weight.get(label, 1), allow_zero=True
                )
                for label in known
            ]
        )
        row_weights = _normalised(row_weights * _normalised(factors)[0][codes])[0]
        return row_weights, _normalised(weights * factors[codes])[1]
    if isinstance(class_weight, str) and class_weight == "balanced":
        for code in range(len(classes)):
            members = codes == code
            row_weights[members] = _normalised(row_weights[members])[0]
        return _normalised(row_weights)[0], mean_weight
    if class_weight is not None:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}")
    return row_weights, mean_weight


def _normalised(weights: Floats) -> tuple[Floats, float]:
    """Return a copy that sums to 1, each entry good to a few roundings, and the non-zeros' mean."""
    if not weights.any():
        return weights.copy(), 0
    largest = weights.max()
    weights = weights / largest
    total = accurate_dot(weights, np.ones(len(weights)))
    return weights / total, float(largest * (total / np.count_nonzero(weights)))
