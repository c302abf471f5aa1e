"""`generate`: deals the missing shards to MPI ranks or to local processes."""

import logging
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_ldm.config.loading import ConfigLike, load_config
from hpc_ldm.config.schema import Config, ProblemSettings
from hpc_ldm.data.dataset import Dataset, open_dataset
from hpc_ldm.data.manifest import Shard
from hpc_ldm.data.shards import write_shard
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.fom.plan import Plan, Task, solvers_of
from hpc_ldm.fom.ranks import Ranks, mpi_ranks
from hpc_ldm.fom.simulator import BlackBox, simulator_of
from hpc_ldm.fom.solver import backend_of, default_library
from hpc_ldm.fom.staging import DatasetStaging, write_receipt
from hpc_ldm.fom.user_code import users_code
from hpc_ldm.progress import progress

log = logging.getLogger(__name__)

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def generate(config: ConfigLike, out: PathLike) -> Dataset:
    """Solves the full-order model for every parameter, as `hpc-ldm generate` does, or resumes.

    Under mpiexec or srun every rank must call it, and the ranks share the shards.

    Args:
        config: A preset's name, a TOML file, or a mapping of the same form, with [problem] and [sampling].
        out: The dataset's folder.

    Returns:
        The dataset, as `open_dataset` gives it.
    """
    generate_dataset(load_config(config), Path(out))
    return open_dataset(out)


def generate_dataset(
    config: Config, out: Path, library: str | None = None, workers: int = 1, ranks_per_solve: int = 1
) -> None:
    """Solves the shards that `out` lacks. It returns on any rank only when the dataset is complete."""
    plan = Plan(config)
    with mpi_ranks() as ranks, ExitStack() as claims:
        _check_processes(plan, ranks, library, workers, ranks_per_solve)
        leads = ranks.rank == 0
        staging = DatasetStaging(out, claims)
        begun, recorded = ranks.gather(staging.open(plan.request) if leads else (None, []))[0]
        if begun:
            plan = Plan(config, begun)
        shards = _intact(recorded, out, ranks)
        done = {shard.file for shard in shards}
        tasks = [task for task in plan.tasks if task.file not in done]
        if tasks:
            shards += _solve_missing(plan, tasks, staging, ranks, library, workers, ranks_per_solve)
        if leads:
            staging.finish(lambda: plan.manifest(shards, out))
            sizes = ", ".join(f"{len(numbers)} {name}" for name, numbers in plan.splits.items())
            log.info("The dataset in %s is complete: %s, solved by %s.", out, sizes, solvers_of(shards))
        ranks.gather(None)


def _check_processes(plan: Plan, ranks: Ranks, library: str | None, workers: int, ranks_per_solve: int) -> None:
    if workers < 1:
        raise HpcLdmError(f"--workers is {workers}. It must be 1 or more.")
    if ranks.size > 1 and workers > 1:
        raise HpcLdmError("--workers is for a run without MPI. Under mpiexec or srun, ask for more ranks.")
    if ranks_per_solve < 1 or ranks.size % ranks_per_solve:
        raise HpcLdmError(
            f"--ranks-per-solve is {ranks_per_solve}, but it must divide the {ranks.size} rank(s) that were started. "
            "Start a multiple of it with mpiexec or srun."
        )
    if ranks_per_solve > 1 and isinstance(plan.simulator, BlackBox):
        raise HpcLdmError(f"{plan.settings.name} is a function, which runs on one rank. Leave out --ranks-per-solve.")
    if ranks_per_solve > 1 and library == "scipy":
        raise HpcLdmError("--ranks-per-solve needs PETSc. Leave out --solver scipy.")
    if ranks_per_solve > 1 and 2 * ranks_per_solve > math.prod(plan.simulator.space):
        raise HpcLdmError(
            f"--ranks-per-solve is {ranks_per_solve}, too many for a mesh of {plan.simulator.space}. Lower it."
        )


def _intact(shards: list[Shard], folder: Path, ranks: Ranks) -> list[Shard]:
    intact = []
    for shard in shards[ranks.rank :: ranks.size]:
        if fault := shard.fault(folder, thorough=True):
            log.warning("%s, so it is solved again.", fault)
        else:
            intact.append(shard)
    return [shard for share in ranks.gather(intact) for shard in share]


def _solve_missing(
    plan: Plan,
    tasks: list[Task],
    staging: DatasetStaging,
    ranks: Ranks,
    library: str | None,
    workers: int,
    sharing: int,
) -> list[Shard]:
    started = time.monotonic()
    count = sum(len(task.mu) for task in tasks)
    chosen = library or ("petsc" if sharing > 1 else default_library())
    if isinstance(plan.simulator, BlackBox):
        chosen = plan.request.problem.name
    elif workers == 1 or chosen != default_library():  # PETSc starts MPI, which a parent of workers must not
        backend_of(chosen)  # A missing library fails before anything is written.
    if ranks.rank == 0:
        staging.begin(plan.request, count * plan.simulator.trajectory_bytes)
        why = " (PETSc is not installed)" if chosen == "scipy" and not library else ""
        log.info(
            "Solving %d trajectories (%d of %d shards) with %s%s on %d process(es), %d to a solve.",
            *(count, len(tasks), len(plan.tasks), chosen, why, ranks.size * workers, sharing),
        )
    ranks.gather(None)  # No shard is written before the plan.
    mine = tasks[ranks.rank // sharing :: ranks.size // sharing]
    shards = []
    job = _ShardSolver(plan.settings, chosen, staging.folder, ranks.group(sharing))
    title = "Solving" if ranks.size == 1 else f"Solving on rank {ranks.rank}"
    with progress(title, sum(len(task.mu) for task in mine)) as advance:
        for shard in filter(None, map(job, mine) if workers == 1 else _in_processes(job, mine, workers)):
            shards.append(shard)
            advance(len(shard.trajectories))
    shards = [shard for share in ranks.gather(shards) for shard in share]
    if ranks.rank == 0:
        log.info("Solved in %.1f s.", time.monotonic() - started)
    return shards


@dataclass(frozen=True)
class _ShardSolver:
    """A job that solves one shard's trajectories and writes them. It can be sent to another process."""

    settings: ProblemSettings
    library: str
    folder: Path
    group: Any  # This is the communicator of the ranks that share a solve.

    def __call__(self, task: Task) -> Shard | None:
        """The first rank of a group writes."""
        solver = simulator_of(self.settings, task.mu.shape[1]).solver(self.library, self.group)

        def solve(mu: np.ndarray) -> Trajectory:
            with users_code(self.settings.name, f"for the parameters {mu.tolist()}"):
                return solver(mu)

        with threadpool_limits(None if any(name in os.environ for name in _THREAD_VARIABLES) else 1):
            if self.group and self.group.rank > 0:
                for mu in task.mu:
                    solve(mu)
                return None
            trajectories = zip(task.numbers, map(solve, task.mu), strict=True)
            shard = write_shard(self.folder / task.file, trajectories, self.library)
        write_receipt(self.folder, shard)
        return shard


def _in_processes(job: _ShardSolver, tasks: list[Task], workers: int) -> Iterator[Shard | None]:
    pool = ProcessPoolExecutor(min(workers, len(tasks)), multiprocessing.get_context("spawn"), _follow_parent)
    try:
        for future in as_completed([pool.submit(job, task) for task in tasks]):
            yield future.result()
    except BrokenProcessPool as error:
        raise HpcLdmError("A solver process was killed, perhaps for lack of memory. Run it again to resume.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """A worker ends with its parent, even one that is killed."""

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=wait, daemon=True).start()
