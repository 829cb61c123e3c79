"""A MIMO network: its channels, its rates and its gap."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._kernels.core.faults import as_numbers
from .._kernels.matrix.mimo import Channels
from .._rules.averaging import AveragingRule
from .._rules.schedules import check_step
from .._utils import hermitian as _hermitian
from .._utils.checks import check_generator, check_integer, check_number, check_per_block
from .._utils.types import Floats, Integers, Matrix
from ..geometry import VonNeumann
from ..steps import StepRule
from ._equilibrium import MAX_MOVES, Equilibrium
from ._options import check_options
from ._players import as_list
from ._status import conclude

# Table 3.2 of the dissertation: kilometres from transmitter j (the row) to receiver i
_DISTANCES = np.array(
    [
        [0.8944, 1.0143, 1.0568, 1.1020, 1.0143, 1.0568, 1.1020],
        [1.0143, 0.8944, 1.0568, 2.1079, 2.6940, 2.6677, 1.9964],
        [1.1020, 1.9011, 0.8944, 1.0143, 2.1079, 2.7265, 2.7203],
        [1.9964, 2.6159, 1.9493, 0.8944, 1.1020, 2.1056, 2.7620],
        [2.5635, 2.6940, 2.6677, 1.9964, 0.8944, 1.0568, 2.1079],
        [2.5270, 2.1079, 2.7265, 2.7203, 1.9011, 0.8944, 1.0143],
        [1.9011, 1.1020, 2.1056, 2.7620, 2.6159, 1.9493, 0.8944],
    ]
)


class Network:
    """Links that interfere with one another. The receivers' noise has unit power.

    Parameters
    ----------
    channels : nested sequence of array_like
        `channels[j][i]` is the matrix from transmitter j to receiver i, with a row for each
        receiving antenna. Links may have different numbers of antennas. None stands for no path.
    power : float or sequence of float, default=1
        Each link's greatest transmitted power.
    """

    def __init__(self, channels: Any, power: ArrayLike = 1.0) -> None:
        paths = self._channels = _checked_channels(channels)
        links = range(len(paths))
        self._power = check_per_block("power", power, len(paths))
        self._n_rx, self._n_tx = np.array([paths[i][i].shape for i in links], np.int64).T.copy()
        sources = [[*(j for j in links if j != i and paths[j][i] is not None), i] for i in links]
        gains = [paths[j][i].ravel() for i in links for j in sources[i]]
        self._paths = (
            np.concatenate(gains),
            np.cumsum([0, *map(len, gains)], dtype=np.int64),
            np.concatenate(sources, dtype=np.int64),
            np.cumsum([0, *map(len, sources)], dtype=np.int64),
        )

    @property
    def channels(self) -> tuple[tuple[Any, ...], ...]:
        """The channels, as read-only complex arrays."""
        return self._channels

    @property
    def power(self) -> Floats:
        """Each link's greatest transmitted power."""
        return self._power.copy()

    @property
    def n_tx(self) -> Integers:
        """Each link's number of transmitting antennas."""
        return np.array(self._n_tx)

    @property
    def n_rx(self) -> Integers:
        """Each link's number of receiving antennas."""
        return np.array(self._n_rx)

    def __repr__(self) -> str:
        return f"<Network of {len(self._power)} link(s)>"

    def _kernel(self) -> Channels:
        """Return the channels with scratch memory of their own, so that threads share nothing."""
        return Channels(*self._paths, self._n_tx, self._n_rx)

    def _pack(self, Xs: Sequence[ArrayLike]) -> list[Floats]:
        packed = []
        for i, X in enumerate(as_list("Xs", Xs, len(self.channels))):
            what, n = f"player {i}'s covariance", self.channels[i][i].shape[1]
            packed.append(_hermitian.pack(what, _hermitian.as_square(what, X, n))[0])
            VonNeumann(self._power[i], at_most=True)._require_feasible(what, packed[-1])
        return packed

    def rates(self, Xs: Sequence[ArrayLike]) -> Floats:
        """Return each link's throughput.

        Parameters
        ----------
        Xs : list of array_like
            A feasible covariance matrix for each link.

        Returns
        -------
        ndarray
            The rates, in nats.
        """
        packed = self._pack(Xs)
        responses, _ = self._kernel().responses(np.concatenate(packed), False)
        rates = []
        cuts = np.cumsum(self.n_tx**2)[:-1]
        for x, response in zip(packed, np.split(responses, cuts), strict=True):
            # Unlike a difference of determinants, this keeps its digits when the signal is weak.
            powers, beams = np.linalg.eigh(_hermitian.unpack(x))
            root = beams * np.sqrt(powers.clip(0))
            streams = np.linalg.eigvalsh(root.conj().T @ _hermitian.unpack(response) @ root)
            rates.append(np.log1p(streams.clip(0)).sum())
        return np.array(rates)

    def gap(self, Xs: Sequence[ArrayLike]) -> float:
        """Return a bound on the sum of what the links could gain by changing alone.

        Parameters
        ----------
        Xs : list of array_like
            A feasible covariance matrix for each link.

        Returns
        -------
        float
            The dissertation's (3.45), rounded up. At an equilibrium it is zero but for that.
        """
        x = np.concatenate(self._pack(Xs))
        return Equilibrium(self._kernel(), self.n_tx, self.power).measure(x)[0]

    def equilibrium(
        self,
        noise: float = 0.0,
        max_iter: int | None = None,
        tol: float | None = None,
        rng: int | np.random.Generator | np.random.RandomState | None = None,
        *,
        method: str | None = None,
        x0: Sequence[ArrayLike] | None = None,
        step: StepRule | None = None,
        average: str | AveragingRule | None = None,
        regularization: float | None = None,
        update: str = "all",
        check_every: int | None = None,
        callback: Callable[[OptimizeResult], object] | None = None,
    ) -> OptimizeResult:
        """Find a Nash equilibrium by matrix mirror descent, and warn if the gap does not close.

        Parameters
        ----------
        noise : float, default=0
            The variance of the complex Gaussian error in each entry of a link's feedback, of which
            the link uses the Hermitian part.
        max_iter : int, optional
            The most steps; by default as many as move each link 100,000 times.
        tol : float, optional
            Stop once `gap <= tol`. By default 1e-6 without noise, or less if the rates are below 1;
            with noise, `sum_i power_i sqrt(noise n_tx_i) / 300`, but at most a twentieth of the
            gap at the default start. With 0, take `max_iter` steps.
        rng : int or numpy.random.Generator, optional
            The source of the noise, and of the draws of links.
        method : {"m-smd", "a-m-smd", "mel"}, optional
            By default the last iterate without noise, and an average with it.
        x0 : list of array_like, optional
            Covariances at full power, which is always best. By default, multiples of the identity.
        step : mirrorstep.steps.StepRule, optional
            By default each link's steps are scaled to the size of its own feedback, except that
            "mel" takes 1 / (t + 1).
        average : str or callable, optional
            As in `minimize`. For "a-m-smd" the default is "linear", or "step" if `step` is given.
        regularization, update, check_every, callback
            As in `matrix.solve_vi`.

        Returns
        -------
        scipy.optimize.OptimizeResult
            As from `matrix.solve_vi`, with the links' `rates` and without a `bound`. The gap is
            exact in spite of noise.
        """
        given = dict(locals())
        noise = check_number("noise", noise, allow_zero=True)
        check_step(step)
        if method is None:
            given["method"] = "a-m-smd" if noise else "m-smd"
        if max_iter is None:
            given["max_iter"] = MAX_MOVES * (len(self.power) if update == "random" else 1)
        options = check_options(given, "linear" if step is None else "step")
        search = Equilibrium(self._kernel(), self.n_tx, self.power)
        tol = (
            search.default_tol(noise) if tol is None else check_number("tol", tol, allow_zero=True)
        )

        result, stopped = search.run(x0, noise, step, options, tol, check_generator("rng", rng))
        result.rates = self.rates(result.x)
        advice = "Raise max_iter or tol. Strong interference can keep the game from settling."
        conclude(result, tol, stopped, "step", advice)
        return result


def seven_cells(
    n_tx: int, n_rx: int, rng: int | np.random.Generator | np.random.RandomState | None = None
) -> Network:
    """Return the dissertation's network of seven hexagonal cells, with random Rayleigh channels.

    A channel's entries are complex Gaussian, with a variance of 1 / distance^2.

    Parameters
    ----------
    n_tx, n_rx : int
        The antennas of each transmitter, and of each receiver.
    rng : int or numpy.random.Generator, optional
        The source of the channels.

    Returns
    -------
    Network
        Seven links, each with a power of 1.
    """
    shape = 2, 7, 7, check_integer("n_rx", n_rx), check_integer("n_tx", n_tx)
    real, imaginary = check_generator("rng", rng).standard_normal(shape) / np.sqrt(2)
    return Network((real + 1j * imaginary) / _DISTANCES[:, :, None, None])


def _checked_channels(channels: Any) -> tuple[tuple[Any, ...], ...]:
    try:
        rows = [list(row) for row in channels]
    except TypeError:
        rows = []
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("channels must be N lists of N matrices, one for each pair of the N links")

    def checked(j: int, i: int) -> Matrix | None:
        what = f"channels[{j}][{i}], from player {j} to player {i},"
        if rows[j][i] is None and i != j:
            return None
        matrix = as_numbers(what, rows[j][i], allow_complex=True).astype(complex)
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(f"{what} must be a matrix, got shape {matrix.shape}")
        if not np.isfinite(matrix).all():
            raise ValueError(f"{what} contains NaN or infinity")
        if i != j and matrix.shape != (wanted := (len(direct[i]), direct[j].shape[1])):
            raise ValueError(
                f"{what} must have shape {wanted}, which is player {i}'s receiving antennas by "
                f"player {j}'s transmitting ones, got {matrix.shape}"
            )
        matrix.flags.writeable = False
        return matrix

    direct: list[Any] = [checked(i, i) for i in range(len(rows))]
    return tuple(tuple(checked(j, i) for i in range(len(rows))) for j in range(len(rows)))
