"""Checkpoints: when they are written, what they hold, and whether one fits. See docs/files.md."""

import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._io.atomic import check_writable
from .._io.descriptors import descriptor_link
from .._utils.checks import check_flag, check_number
from .._utils.types import Floats, PathLike
from . import schema
from .archive import Archive
from .schema import CHECKPOINT, SolverState

# By default the wait for the next checkpoint is this part of the time spent so far, within these
# bounds in seconds; and long enough for writing to take no more than the last part of the time.
PART_AT_RISK, SHORTEST_WAIT, LONGEST_WAIT, PART_WRITING = 0.1, 2, 300, 0.02
_UNSUITED = "its weights or epochs do not suit its fit"
_N_OUTPUTS = "number of outputs"


class Snapshot(NamedTuple):
    """How far one problem has come."""

    coef: Any  # a vector; or a CSR matrix of one row, which is stored sparsely
    intercept: float
    epochs: int
    state: SolverState  # of arrays, or `Pieces`

    def dense(self) -> Self:
        return self._replace(coef=self.coef.toarray()[0]) if sp.issparse(self.coef) else self


def _columns_member(k: int) -> str:
    return f"columns/{k}"


class Checkpoints:
    """The file, and its clock. Problems on several threads may share one."""

    def __init__(self, path: PathLike, every: float | None, resume: bool, keeps_last: bool) -> None:
        if every is not None:
            every = check_number("checkpoint_every", every, allow_zero=True)
        self.path, self.every = os.fspath(path), every
        self.keeps_last = keeps_last  # whether the end of the fit is written too
        self.resuming = check_flag("resume", resume) and os.path.exists(path)
        self.fit: Mapping[str, Any] = {}
        self.started = self.written = time.monotonic()
        self.cost, self.warned, self.lock = 0.0, False, threading.Lock()
        check_writable(path)
        if os.path.exists(path):  # find out now if it is no checkpoint, and never overwrite it then
            if not os.path.isfile(path) or descriptor_link(path):  # each must replace the last
                raise ValueError(f"the checkpoint {self.path} must be an ordinary file")
            with CHECKPOINT.open(path):
                pass

    @contextmanager
    def begin(self, fit: Mapping[str, Any], n_problems: int) -> Iterator["OpenCheckpoint | None"]:
        """Begin the fit that is described. Yield the checkpoint to resume from, if there is one."""
        self.fit = fit
        if not self.resuming:
            yield None
            return
        with CHECKPOINT.open(self.path) as archive:
            theirs = archive.header.get(schema.FIT)
            if not isinstance(theirs, dict):
                raise CHECKPOINT.damaged(self.path, "it does not describe its fit")
            if isinstance(epochs := archive.header.get(schema.EPOCHS), list):
                theirs = theirs | {_N_OUTPUTS: len(epochs)}
            for name, value in {**fit, _N_OUTPUTS: n_problems}.items():
                if theirs.get(name) != value:
                    raise ValueError(
                        f"{self.path} is the checkpoint of a fit with another {name}: resume with "
                        "the same data and settings, or start afresh"
                    )
            yield OpenCheckpoint(archive, self.path, n_problems, fit[schema.N_FEATURES])

    def due(self, since: float | None = None) -> bool:
        """Whether the wait is over that began at `since`, or else with the last checkpoint."""
        now, wait = time.monotonic(), self.every
        if wait is None:
            wait = min(max(PART_AT_RISK * (now - self.started), SHORTEST_WAIT), LONGEST_WAIT)
            wait = max(wait, self.cost / PART_WRITING)
        return now - (self.written if since is None else since) >= wait

    def write(self, snapshots: Sequence[Snapshot]) -> None:
        """A failure leaves the last checkpoint whole, and is no reason to stop training."""
        header = {schema.FIT: self.fit, schema.EPOCHS: [each.epochs for each in snapshots]}
        arrays: dict[str, Any] = {schema.INTERCEPTS: [each.intercept for each in snapshots]}
        for k, snapshot in enumerate(snapshots):
            if sp.issparse(coef := snapshot.coef):
                arrays[_columns_member(k)], coef = coef.indices, coef.data
            arrays[schema.coef_member(k)] = coef
            arrays |= {schema.state_member(k, name): x for name, x in snapshot.state.items()}
        with self.lock:
            began = time.monotonic()
            try:
                CHECKPOINT.write(self.path, header, arrays)
            except OSError as error:
                if not self.warned:
                    self.warned = True
                    warnings.warn(
                        f"no checkpoint could be written: {error}. Training goes on; "
                        "make room, or give the checkpoint another place",
                        stacklevel=1,
                    )
            self.written = time.monotonic()
            self.cost = self.written - began

    def remove(self) -> None:
        with suppress(OSError):
            os.unlink(self.path)


def checkpoints_for(path: PathLike | None, every: float | None, resume: bool) -> Checkpoints | None:
    """Return what the arguments of a public function ask for."""
    if path is None and (check_flag("resume", resume) or every is not None):
        raise ValueError("resume and checkpoint_every need checkpoint=, the path of its file")
    return None if path is None else Checkpoints(path, every, resume, keeps_last=True)


class OpenCheckpoint:
    """A solver checks its own state when it is asked to go on."""

    def __init__(self, archive: Archive, path: str, n_problems: int, n_features: int) -> None:
        self.archive, epochs = archive, archive.header.get(schema.EPOCHS)
        intercepts = archive.array(schema.INTERCEPTS)
        if not (
            isinstance(epochs, list)
            and intercepts.shape == (len(epochs),) == (n_problems,)
            and all(isinstance(count, int) and 0 <= count < 2**53 for count in epochs)
            and all(map(math.isfinite, intercepts))
        ):
            raise CHECKPOINT.damaged(path, _UNSUITED)
        coefs = [self._coef(k, n_features) for k in range(n_problems)]
        if any(coef is None for coef in coefs):
            raise CHECKPOINT.damaged(path, _UNSUITED)
        self._models = list(zip(coefs, intercepts.tolist(), epochs, strict=True))

    def _coef(self, k: int, n_features: int) -> Any:
        """Return None if the weights are unfit."""
        values = self.archive.array(schema.coef_member(k))
        if values.ndim != 1 or not np.isfinite(values).all():
            return None
        if _columns_member(k) not in self.archive.members:
            return values if len(values) == n_features else None
        columns = self.archive.array(_columns_member(k))
        inside = (columns >= 0) & (columns < n_features) & (columns == np.floor(columns))
        if columns.shape != values.shape or not inside.all():
            return None
        return sp.csr_array((values, columns.astype(np.int64), [0, len(values)]), (1, n_features))

    def snapshots(self, with_duals: bool, dense: bool = True) -> list[Snapshot]:
        """Unless `dense`, weights that were stored sparsely stay so."""
        states = {schema.state_member(k, ""): dict[str, Floats]() for k in range(len(self._models))}
        for member in self.archive.members:
            prefix, name = member[: (cut := member.rfind("/") + 1)], member[cut:]
            if prefix in states and (with_duals or name != schema.DUAL_COEF):
                states[prefix][name] = self.archive.array(member)
        pairs = zip(self._models, states.values(), strict=True)
        snapshots = [Snapshot(*model, own) for model, own in pairs]
        return [each.dense() for each in snapshots] if dense else snapshots

    def dual_coef(self, k: int, sizes: list[int]) -> Iterator[Floats]:
        """Yield problem k's dual variables in pieces of these sizes, if there are any."""
        if (name := schema.state_member(k, schema.DUAL_COEF)) in self.archive.members:
            yield from self.archive.pieces(name, sizes)


class CheckpointBuffer:
    """The latest snapshot of each problem of a fit in memory, where they advance unevenly."""

    def __init__(
        self,
        checkpoints: Checkpoints,
        snapshots: Sequence[Snapshot],
        as_written: Callable[[Sequence[Snapshot]], Sequence[Snapshot]] = list,
    ) -> None:
        self.checkpoints, self.snapshots, self.as_written = checkpoints, list(snapshots), as_written
        self.entered = [time.monotonic()] * len(snapshots)

    def wants(self, k: int) -> bool:
        return self.checkpoints.due(self.entered[k])

    def enter(self, snapshots: Mapping[int, Snapshot], may_write: bool = True) -> None:
        for k, snapshot in snapshots.items():
            self.snapshots[k], self.entered[k] = snapshot, time.monotonic()
        if may_write and self.checkpoints.due():
            self.checkpoints.write(self.as_written(self.snapshots.copy()))
