"""`generate`: deals the missing shards to MPI ranks or to local processes."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import cache, partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from hpc_ldm.config.schema import Config, ProblemSettings
from hpc_ldm.data.manifest import Shard
from hpc_ldm.data.shards import write_shard
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.plan import Plan, Task
from hpc_ldm.fom.problems import PROBLEMS
from hpc_ldm.fom.ranks import Ranks, mpi_ranks
from hpc_ldm.fom.solver import Solver, algebra_of, default_library
from hpc_ldm.fom.workshop import Workshop
from hpc_ldm.progress import progress

log = logging.getLogger(__name__)

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def generate(config: Config, out: Path, library: str | None = None, workers: int = 1) -> None:
    if workers < 1:
        raise HpcLdmError(f"--workers is {workers}. It must be 1 or more.")
    plan, workshop = Plan(config), Workshop(out)
    with mpi_ranks() as ranks:
        if ranks.size > 1 and workers > 1:
            raise HpcLdmError("--workers is for a run without MPI. Under mpiexec or srun, ask for more ranks.")
        leads = ranks.rank == 0
        recorded = ranks.gather(workshop.open(plan.request) if leads else [])[0]
        shards = _intact(recorded, out, ranks)
        done = {shard.file for shard in shards}
        tasks = [task for task in plan.tasks if task.file not in done]
        if tasks:
            shards += _solve_missing(plan, tasks, workshop, ranks, library, workers)
        if leads:
            manifest = plan.manifest(shards)
            workshop.finish(manifest)
            sizes = ", ".join(f"{len(numbers)} {name}" for name, numbers in plan.splits.items())
            log.info("The dataset in %s is complete: %s, solved by %s.", out, sizes, manifest.provenance["solver"])


def _intact(shards: list[Shard], folder: Path, ranks: Ranks) -> list[Shard]:
    intact = []
    for shard in shards[ranks.rank :: ranks.size]:
        if fault := shard.fault(folder, thorough=True):
            log.warning("%s, so it is solved again.", fault)
        else:
            intact.append(shard)
    return [shard for share in ranks.gather(intact) for shard in share]


def _solve_missing(
    plan: Plan, tasks: list[Task], workshop: Workshop, ranks: Ranks, library: str | None, workers: int
) -> list[Shard]:
    started, count = time.monotonic(), sum(len(task.mu) for task in tasks)
    chosen = library or default_library()
    if workers == 1:
        algebra_of(chosen)  # fails before anything is written
    if ranks.rank == 0:
        workshop.begin(plan.request, count * plan.trajectory_bytes)
        why = " (PETSc is not installed)" if chosen == "scipy" and not library else ""
        log.info(
            "Solving %d trajectories (%d of %d shards) with %s%s on %d process(es).",
            *(count, len(tasks), len(plan.tasks), chosen, why, ranks.size * workers),
        )
    ranks.gather(None)  # no shard before the plan
    mine, shards = tasks[ranks.rank :: ranks.size], []
    job = partial(_solve_shard, plan.request.problem, chosen, workshop)
    title = "Solving" if ranks.size == 1 else f"Solving on rank {ranks.rank}"
    with progress(title, sum(len(task.mu) for task in mine)) as advance:
        for shard in map(job, mine) if workers == 1 else _in_processes(job, mine, workers):
            shards.append(shard)
            advance(len(shard.trajectories))
    shards = [shard for share in ranks.gather(shards) for shard in share]
    if ranks.rank == 0:
        log.info("Solved in %.1f s.", time.monotonic() - started)
    return shards


@cache
def _solver(settings: ProblemSettings, library: str) -> Solver:
    return Solver(PROBLEMS[settings.name], settings, library)


def _solve_shard(settings: ProblemSettings, library: str, workshop: Workshop, task: Task) -> Shard:
    solver = _solver(settings, library)
    with threadpool_limits(None if any(name in os.environ for name in _THREAD_VARIABLES) else 1):
        trajectories = zip(task.numbers, map(solver.solve, task.mu), strict=True)
        shard = write_shard(workshop.folder / task.file, trajectories, library)
    workshop.record(shard)
    return shard


def _in_processes(job: partial[Shard], tasks: list[Task], workers: int) -> Iterator[Shard]:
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
