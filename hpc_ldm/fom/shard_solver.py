"""Solves the missing trajectories of a shard and writes it, in this process or in local workers."""

import heapq
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_ldm.config.schema import ProblemSettings
from hpc_ldm.data.manifest import Shard
from hpc_ldm.data.shards import stored_trajectory, write_shard
from hpc_ldm.data.trajectory import Trajectory
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.failures import Failure, SimulationError, StalledGroupError
from hpc_ldm.fom.launcher import hidden_launcher
from hpc_ldm.fom.plan import Task, solvers_of
from hpc_ldm.fom.ranks import Group
from hpc_ldm.fom.sampling import Seed
from hpc_ldm.fom.simulator import simulator_of
from hpc_ldm.fom.staging import write_receipt

_Solve = Callable[[np.ndarray, Seed], Trajectory | None]
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_worker: "ShardSolver"  # A worker process keeps one, so that it reads and prepares the mesh once.


@dataclass(frozen=True)
class Outcome:
    """What came of a task. It has no shard if nothing was solved, or on a rank that does not write."""

    task: Task
    shard: Shard | None
    failures: list[Failure]
    seconds: list[float]  # Each simulation that succeeded took so long.


@dataclass(frozen=True)
class ShardSolver:
    """A job that solves a task's trajectories and writes its shard. It can be sent to another process."""

    settings: ProblemSettings
    parameters: int
    library: str
    folder: Path
    group: Group | None

    def __call__(self, task: Task) -> Outcome:
        """Every rank of a group calls it, and the first writes."""
        failures: list[Failure] = []
        seconds: list[float] = []
        solve = self._solve  # The user's file loads its libraries here, so that the limit on threads reaches them.
        with threadpool_limits(None if any(name in os.environ for name in _THREAD_VARIABLES) else 1):
            solved = self._solved(solve, task, failures, seconds)
            if (first := next(solved, None)) is None:
                return Outcome(task, None, failures, seconds)
            trajectories = self._with_kept(task, chain(iter([first]), solved))
            del first  # Only the iterator holds it now, until it is written.
            solver = solvers_of([task.kept] if task.kept else [], self.library)
            shard = write_shard(self.folder / task.file, trajectories, solver)
        write_receipt(self.folder, shard)
        return Outcome(task, shard, failures, seconds)

    @cached_property
    def _solve(self) -> _Solve:
        return simulator_of(self.settings, self.parameters).solver(self.library, self.group)

    def _solved(
        self, solve: _Solve, task: Task, failures: list[Failure], seconds: list[float]
    ) -> Iterator[tuple[int, Trajectory]]:
        """Yields the trajectories that succeed. A failure is put on the disk at once, since the job may be killed."""
        writes = self.group is None or self.group.rank == 0
        for number, mu, seed in zip(task.numbers, task.mu, task.seeds, strict=True):
            started = time.perf_counter()
            try:
                trajectory = solve(mu, seed)
            except SimulationError as error:
                failure = Failure(trajectory=number, mu=tuple(mu), cause=str(error))
                has_stalled = isinstance(error, StalledGroupError)
                if writes or has_stalled:
                    failure.write_file(failure.path(self.folder))
                    failures.append(failure)
                if has_stalled:
                    raise
            else:
                if writes and trajectory:
                    seconds.append(time.perf_counter() - started)
                    yield number, trajectory

    def _with_kept(self, task: Task, solved: Iterator[tuple[int, Trajectory]]) -> Iterator[tuple[int, Trajectory]]:
        """Merges in what the shard holds already, by number, so that its bytes are those of a single go."""

        def read(number: int) -> tuple[int, Trajectory]:
            return number, stored_trajectory(self.folder / task.file, number)

        return heapq.merge(solved, map(read, task.kept.trajectories), key=itemgetter(0)) if task.kept else solved


def in_processes(job: ShardSolver, tasks: list[Task], workers: int) -> Iterator[Outcome]:
    pool = ProcessPoolExecutor(min(workers, len(tasks)), multiprocessing.get_context("spawn"), _start_worker, (job,))
    try:
        with hidden_launcher():  # Workers are started as tasks are submitted.
            futures = [pool.submit(_work, task) for task in tasks]
        for future in as_completed(futures):
            yield future.result()
    except BrokenProcessPool as error:
        raise HpcLdmError(
            "A solver process crashed or was killed, perhaps for lack of memory. Run it again to resume."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _work(task: Task) -> Outcome:
    return _worker(task)


def _start_worker(job: ShardSolver) -> None:
    """A worker ends with its parent, even one that is killed."""
    global _worker
    _worker = job

    def wait() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=wait, daemon=True).start()
