"""Reaching a Dask cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version

from distributed import Client, get_client, rejoin, secede

from ..._version import __version__

__all__ = ["Client", "check_installed", "connect", "given_or_current"]


def connect(address: str) -> Client:
    if not address:  # Dask would start a cluster of its own
        raise ValueError("the scheduler's address is empty")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def check_installed(client: Client) -> None:
    """The scheduler unpickles every task, so it needs this package just as the workers do."""
    try:
        found = {"the scheduler": client.run_on_scheduler(version, "mirrorstep")}
    except PackageNotFoundError as error:
        found = {"the scheduler": error}
    answers = client.run(version, "mirrorstep", on_error="return")
    found |= {f"the worker at {address}": answer for address, answer in answers.items()}
    remedy = f"install mirrorstep {__version__} on the scheduler and on every worker"
    for place, answer in found.items():  # any other error is from a worker that has just died
        if isinstance(answer, PackageNotFoundError):
            raise ModuleNotFoundError(f"{place} lacks mirrorstep: {remedy}", name="mirrorstep")
        if isinstance(answer, str) and answer != __version__:
            raise ValueError(f"{place} has mirrorstep {answer}: {remedy}")


@contextmanager
def _seceded() -> Iterator[None]:
    """Inside a task, give up its place in the worker's thread pool: the fit's tasks may need it."""
    with ExitStack() as stack:
        with suppress(ValueError, KeyError):  # not in a task, or it has seceded already
            secede()
            stack.callback(rejoin)
        yield


@contextmanager
def given_or_current(client: Client | None) -> Iterator[Client]:
    """If there is neither, threads of this process stand in for a cluster."""
    if client is not None and not isinstance(client, Client):
        raise TypeError(f"client must be a distributed.Client, got {client!r}")
    try:
        client = client or get_client()
    except ValueError:
        client = None
    if client is not None:
        with _seceded():
            yield client
        return
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **local) as own:
        yield own
