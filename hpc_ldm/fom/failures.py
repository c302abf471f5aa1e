"""Simulations that gave no trajectory, and the errors that tell them from a campaign that cannot run at all."""

from collections.abc import Iterable
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.records import Record

FAILURE_NAMES = r"failed-[0-9]{5,}\.json"
_MOST_LISTED = 100


class SimulationError(HpcLdmError):
    """The failure of one simulation, after which the others go on. The message names its parameters."""


class StalledGroupError(SimulationError):
    """A failure on one rank, for which the rest of its group still waits. MPI cannot call them back."""


class Failure(Record):
    """A simulation that raised, diverged or gave values that are not finite."""

    trajectory: int
    mu: tuple[float, ...]
    cause: str

    def path(self, folder: Path) -> Path:
        return folder / f"failed-{self.trajectory:05d}.json"


def listing(failures: Iterable[Failure], whole_list: Path) -> str:
    """Gives a line for each failure. A long list is cut short, and points to the file or files `whole_list`."""
    causes = [failure.cause for failure in sorted(failures, key=lambda failure: failure.trajectory)]
    if len(causes) > _MOST_LISTED:
        causes[_MOST_LISTED:] = [f"{len(causes) - _MOST_LISTED} more are in {whole_list}."]
    return "".join("\n  " + cause.replace("\n", "\n    ") for cause in causes)
