"""`generate`: deals the missing trajectories to MPI ranks or to local processes, and goes on past those that fail."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from hpc_ldm.config.loading import ConfigLike, load_config
from hpc_ldm.config.schema import BUILT_IN, Config
from hpc_ldm.data.dataset import Dataset, open_dataset
from hpc_ldm.data.manifest import MANIFEST_NAME, Shard
from hpc_ldm.errors import HpcLdmError, SharedError
from hpc_ldm.files import PathLike
from hpc_ldm.fom.black_box import BlackBox
from hpc_ldm.fom.failures import Failure, StalledGroupError, listing
from hpc_ldm.fom.launcher import load_mpi
from hpc_ldm.fom.libraries import backend_of, default_library, why_not_petsc
from hpc_ldm.fom.petsc_world import petsc_world
from hpc_ldm.fom.plan import Plan, Task, solvers_of
from hpc_ldm.fom.ranks import Ranks, mpi_ranks
from hpc_ldm.fom.shard_solver import ShardSolver, in_processes
from hpc_ldm.fom.staging import DatasetStaging, EarlierWork
from hpc_ldm.progress import progress, shown_in_notebooks

log = logging.getLogger(__name__)

_FAILURES_LOGGED_AT_ONCE = 3


@shown_in_notebooks()
def generate(
    config: ConfigLike, out: PathLike, *, failed: Literal["skip"] | None = None, keep_shards: bool = False
) -> Dataset:
    """Solves the full-order model for every parameter, as `hpc-ldm generate` does, or resumes.

    Under mpiexec or srun every rank must call it, and the ranks share the shards.

    Args:
        config: A preset's name, a TOML file, or a mapping of the same form, with [problem] and [sampling].
        out: The dataset's folder.
        failed: "skip" makes the dataset without the simulations that fail. By default they are an error, which is
            raised once all others are solved.
        keep_shards: Keeps what is solved although the problem's file has changed, and solves the rest.

    Returns:
        The dataset, as `open_dataset` gives it.
    """
    if failed not in (None, "skip"):
        raise HpcLdmError(f"failed is {failed!r}. Give 'skip', or leave it out.")
    generate_dataset(load_config(config), Path(out), skips_failed=failed == "skip", keeps_shards=keep_shards)
    return open_dataset(out)


def generate_dataset(
    config: Config,
    out: Path,
    library: str | None = None,
    workers: int = 1,
    ranks_per_solve: int = 1,
    *,
    skips_failed: bool = False,
    keeps_shards: bool = False,
    added: Callable[[Sequence[str]], np.ndarray] | None = None,
) -> None:
    """Solves the trajectories that `out` lacks. It returns on any rank only when the dataset is complete.

    `added` takes the parameters' names to rows (simulation, parameter) that join a finished dataset.
    """
    options = _Options(library, workers, skips_failed, keeps_shards)
    with mpi_ranks(ranks_per_solve) as ranks, ExitStack() as stack:
        if ranks.size > 1 and config.problem and config.problem.name not in BUILT_IN:
            # A user's file may start PETSc as it loads.
            stack.enter_context(petsc_world(ranks.group.communicator if ranks.group else load_mpi("").COMM_SELF))
        refusal = _Campaign(config, DatasetStaging(out, stack), ranks, options, added).run()
    if refusal:
        raise SharedError(refusal)


@dataclass(frozen=True)
class _Options:
    """The flags of `generate` that do not decide a trajectory's values."""

    library: str | None
    workers: int
    skips_failed: bool
    keeps_shards: bool


class _Campaign:
    """One command's work on a dataset. All ranks know the same shards and failures, and the first keeps the folder."""

    def __init__(
        self,
        config: Config,
        staging: DatasetStaging,
        ranks: Ranks,
        options: _Options,
        added: Callable[[Sequence[str]], np.ndarray] | None,
    ) -> None:
        self._staging = staging
        self._ranks = ranks
        self._options = options
        self._leads = ranks.rank == 0
        self._plan = Plan(config)
        self._check_processes()
        rows = added(self._plan.simulator.parameters) if added else None
        opened = staging.open(self._plan.request, options.keeps_shards, bool(added)) if self._leads else EarlierWork()
        self._earlier = ranks.gather(opened)[0]
        if self._earlier.request:
            self._plan = Plan(config, self._earlier.request)
        if rows is not None and (manifest := self._earlier.manifest):
            planned = len(self._plan.mu)
            self._plan.add(rows, manifest.splits, manifest.next_number())
            if self._leads and (known := len(rows) + planned - len(self._plan.mu)):
                log.info("%d of the %d rows of --params are in the dataset or its plan already.", known, len(rows))
        self._shards = {shard.file: shard for shard in self._intact(self._earlier.shards)}
        self._failures = {failure.trajectory: failure for failure in self._earlier.failures}
        self._seconds: list[float] = []

    def run(self) -> str | None:
        """Returns the message for the failures that the user has not agreed to do without."""
        options = self._options
        listed = self._earlier.listed
        # A finished dataset is only mended, unless the user asks for what it was made without.
        wanted = (self._plan.mu.keys() - (set() if options.keeps_shards else self._given_up())) - self._stored()
        failed_before = wanted & self._failures.keys()
        retried = failed_before if options.keeps_shards or not options.skips_failed else set()
        if wanted - failed_before or retried or self._earlier.is_amended:
            self._solve([wanted - failed_before, retried])  # What failed comes last, because it may stall its group.
        stored = self._stored()
        failures = [failure for number, failure in sorted(self._failures.items()) if number not in stored]
        is_refused = bool(wanted - stored) and not options.skips_failed
        refusal = self._refusal(failures) if is_refused or not stored & set(self._plan.splits["train"]) else None
        # Finished data whose shards were written again needs its manifest, unless a part of an addition would join it.
        is_adding = self._plan.mu.keys() - listed - self._given_up()
        if self._leads and (not refusal or (listed and listed <= stored and not is_adding)):
            self._finish(failures)
        self._ranks.gather(None)
        return refusal

    def _given_up(self) -> set[int]:
        """Returns the simulations that a finished dataset was made without."""
        manifest = self._earlier.manifest
        return set(range(manifest.next_number() if manifest else 0)) - self._earlier.listed

    def _check_processes(self) -> None:
        workers = self._options.workers
        ranks = self._ranks
        if workers < 1:
            raise HpcLdmError(f"--workers is {workers}. It must be 1 or more.")
        if ranks.size > 1 and workers > 1:
            raise HpcLdmError("--workers is for a run without MPI. Under mpiexec or srun, ask for more ranks.")
        if ranks.group and self._options.library == "scipy" and not isinstance(self._plan.simulator, BlackBox):
            raise HpcLdmError("--ranks-per-solve needs PETSc. Leave out --solver scipy.")

    def _intact(self, shards: list[Shard]) -> list[Shard]:
        intact = []
        for shard in shards[self._ranks.rank :: self._ranks.size]:
            if fault := shard.fault(self._staging.folder, thorough=True):
                if shard.trajectories[0] not in self._plan.mu:
                    raise HpcLdmError(f"{fault}. It was imported, and cannot be solved again. Restore the file.")
                log.warning("%s, so it is solved again.", fault)
            else:
                intact.append(shard)
        return [shard for share in self._ranks.gather(intact) for shard in share]

    def _stored(self) -> set[int]:
        return {number for shard in self._shards.values() for number in shard.trajectories}

    def _solve(self, rounds: list[set[int]]) -> None:
        """Solves each set of trajectories in turn."""
        started = time.monotonic()
        plan = self._plan
        ranks = self._ranks
        library = self._library()
        numbers = set().union(*rounds)
        if self._leads:
            plan.dry_run(ranks)
            self._staging.begin(plan.request, len(numbers) * plan.simulator.trajectory_bytes, self._earlier)
            why = f" ({why_not_petsc()})" if library == "scipy" and not self._options.library else ""
            log.info(
                "Solving %d trajectories (%d of %d shards) with %s%s on %d process(es), %d to a solve.",
                *(len(numbers), len(plan.tasks(numbers, {})), plan.shard_count, library, why),
                *(ranks.size * self._options.workers, ranks.sharing),
            )
        ranks.gather(None)  # No shard is written before the plan.
        job = ShardSolver(plan.settings, len(plan.simulator.parameters), library, self._staging.folder, ranks.group)
        for round_ in filter(None, rounds):
            self._solve_round(job, plan.tasks(round_, self._shards))
        if self._leads:
            log.info("Solved in %.1f s.", time.monotonic() - started)

    def _library(self) -> str:
        if isinstance(self._plan.simulator, BlackBox):
            return self._plan.request.problem.name
        library = self._options.library or ("petsc" if self._ranks.group else default_library())
        if self._options.workers == 1 or library != default_library():  # PETSc starts MPI, which workers do alone.
            backend_of(library)  # A missing library fails before anything is written.
        return library

    def _solve_round(self, job: ShardSolver, tasks: list[Task]) -> None:
        ranks = self._ranks
        workers = self._options.workers
        mine = tasks[ranks.rank // ranks.sharing :: ranks.size // ranks.sharing]
        shards: list[Shard] = []
        failures: list[Failure] = []
        seconds: list[float] = []
        title = "Solving" if ranks.size == 1 else f"Solving on rank {ranks.rank}"
        try:
            with progress(title, sum(len(task.mu) for task in mine)) as advance:
                for outcome in map(job, mine) if workers == 1 else in_processes(job, mine, workers):
                    for failure in outcome.failures[: max(0, _FAILURES_LOGGED_AT_ONCE - len(failures))]:
                        log.error("A simulation failed, and the others go on. %s", failure.cause)
                    shards += [outcome.shard] if outcome.shard else []
                    failures += outcome.failures
                    seconds += outcome.seconds
                    advance(len(outcome.task.mu))
        except StalledGroupError as error:
            raise self._after_stall(error) from error
        for their_shards, their_failures, their_seconds in ranks.gather((shards, failures, seconds)):
            self._seconds += their_seconds
            self._shards |= {shard.file: shard for shard in their_shards}
            self._failures |= {failure.trajectory: failure for failure in their_failures}

    def _after_stall(self, error: StalledGroupError) -> HpcLdmError:
        log.error("%s The rest of its group still waits for this rank, so only the other groups go on.", error)
        self._ranks.outlast_other_groups()
        return HpcLdmError(
            f"These simulations failed:{self._listing(self._staging.unsolved_failures())}\n"
            "One raised on some of its ranks while the others waited for them, which MPI cannot undo. What is solved "
            "is kept. Run it again to solve the rest. To leave these out, give --failed skip and not --keep-shards."
        )

    def _listing(self, failures: list[Failure]) -> str:
        return listing(failures, self._staging.folder / "failed-*.json")

    def _refusal(self, failures: list[Failure]) -> str:
        stored = self._stored()
        summary = f"{len(failures)} of {len(self._plan.mu)} simulations failed:{self._listing(failures)}\n"
        if not stored:
            return f"{summary}Mend the cause, and run it again."
        can_skip = stored & set(self._plan.splits["train"])
        return (
            f"{summary}The other {len(stored)} are kept in {self._staging.folder}. Mend the cause and run it again, "
            "with --keep-shards if you change the problem's file or the solver's settings. "
            + ("Or make the dataset without them: --failed skip." if can_skip else "None of them is for training.")
        )

    def _finish(self, failures: list[Failure]) -> None:
        folder = self._staging.folder
        shards = list(self._shards.values())
        before = self._earlier.manifest
        self._staging.finish(lambda: self._plan.manifest(shards, failures, self._seconds, folder, before))
        if failures:
            lines = listing(failures, folder / MANIFEST_NAME)
            log.warning("%d failed simulation(s) are left out. --keep-shards tries them again.%s", len(failures), lines)
        splits = self._plan.splits_of(shards, before)
        sizes = ", ".join(f"{len(numbers)} {name}" for name, numbers in splits.items())
        log.info("The dataset in %s is complete: %s, solved by %s.", folder, sizes, solvers_of(shards))
