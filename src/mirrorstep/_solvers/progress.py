"""Progress on standard error: a bar on a terminal, and a line for each check elsewhere."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .history import Record
from .loop import Stopping

# Called with the number of the problem being solved, its epochs so far and its latest record.
Reporter = Callable[[int, float, Record], None]


@contextmanager
def reporter(
    verbose: bool, n_problems: int, stopping: Stopping, noun: str = "class"
) -> Iterator[Reporter]:
    def describe(problem: int, epoch: float, record: Record) -> str:
        prefix = f"{noun} {problem + 1}/{n_problems}, " if n_problems > 1 else ""
        return f"{prefix}epoch {epoch:.1f}, objective {record.objective:.6g}, gap {record.gap:.1e}"

    if not (verbose and sys.stderr.isatty()):

        def write_line(problem: int, epoch: float, record: Record) -> None:
            if verbose and epoch == record.epoch:
                print(describe(problem, epoch, record) + "\n", end="", file=sys.stderr, flush=True)

        yield write_line
        return

    from tqdm import tqdm

    parts = [0.0] * n_problems
    layout = "training {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=n_problems, bar_format=layout, miniters=0) as bar:

        def move_bar(problem: int, epoch: float, record: Record) -> None:
            done = epoch / stopping.max_epochs
            if (
                0 < stopping.tol < 1 and 0 < record.gap < record.objective
            ):  # the gap falls about geometrically
                done = max(done, math.log(record.gap / record.objective) / math.log(stopping.tol))
            bar.set_postfix_str(describe(problem, epoch, record), refresh=False)
            gained = max(min(done, 1) - parts[problem], 0)
            parts[problem] += gained
            bar.update(min(gained, n_problems - bar.n))

        yield move_bar
