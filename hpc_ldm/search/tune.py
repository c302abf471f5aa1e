"""`tune`: starts a sweep in its folder, or resumes it."""

import logging
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from hpc_ldm.claims import claim
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.regrid import Nodes
from hpc_ldm.data.survey import survey
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import partial_name, partial_paths
from hpc_ldm.search.cluster import missing_libraries, ray_session
from hpc_ldm.search.ranking import BEST_NAME, prepare_ranking, write_ranking
from hpc_ldm.search.slots import Slots
from hpc_ldm.search.sweep import Sweep, describe_point
from hpc_ldm.search.trial_store import TrialStore
from hpc_ldm.stopping import Stop, stop_requests
from hpc_ldm.training.screening import screen_runs, warn_without_validation
from hpc_ldm.training.suitability import check_fit

log = logging.getLogger(__name__)

_SCRATCH_NAME = "ray"


def tune(sweep: Sweep, data: Path, out: Path, address: str | None = None) -> list[list[str]]:
    """Returns the ranked table."""
    if remedy := missing_libraries():
        raise HpcLdmError(f"A sweep cannot run: {remedy}.")
    store = DatasetStore(data)
    sides = Nodes.of(store.geometry(), store.manifest.space).sides
    for point in sweep.extremes():
        try:
            check_fit(sweep.config_at(point), store.manifest, sides)
        except HpcLdmError as error:
            raise HpcLdmError(f"At {describe_point(point)}: {error}") from error
    with claim(out) as check_claim:
        trial_store = TrialStore(out.absolute(), sweep, store)
        sweep = trial_store.sweep
        prepare_ranking(out)
        for leftover in partial_paths(out, _SCRATCH_NAME):
            shutil.rmtree(leftover, ignore_errors=True)
        if not trial_store.is_complete():
            # The trials' own logs do not reach the user.
            screen_runs(store.manifest, survey(store), sweep.config.train.outlier_factor)
            warn_without_validation(store.manifest)
            scratch = partial_name(out.absolute() / _SCRATCH_NAME)
            # The order matters, because Ray catches TERM itself.
            with ray_session(address) as home, stop_requests() as stop:
                _run_trials(sweep, trial_store, data.absolute(), scratch, home, stop, check_claim)
            if stop.requested() and not trial_store.is_complete():
                log.info("Stopped. The same command resumes.")
                stop.leave()
        table = write_ranking(out, sweep, trial_store.trials.values())
    if failed := [trial.number for trial in trial_store.trials.values() if not trial.is_over]:
        log.warning("Trials %s failed. The same command tries them again.", ", ".join(map(str, failed)))
    log.info("The best config is %s, and its run is %s.", out / BEST_NAME, trial_store.run_folder(int(table[1][0])))
    return table


def _run_trials(
    sweep: Sweep,
    trial_store: TrialStore,
    data: Path,
    scratch: Path,
    home: str | None,
    stop: Stop,
    check: Callable[[], None],
) -> None:
    import ray
    from ray import tune as ray_tune

    from hpc_ldm.search.ray_adapters import ResumableAsha, StopOnRequest, TrialStoreSearcher
    from hpc_ldm.search.trial import TrialRunner

    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    slots = Slots.of(sweep.search, nodes)
    needs = slots.needs
    searcher = TrialStoreSearcher(sweep, trial_store, check)
    workers_on_node = min(max(slots.on_nodes), searcher.remaining) * sweep.search.workers
    runner = TrialRunner(sweep, data, "cuda" if needs["GPU"] else "cpu", workers_on_node, home)
    total = len(trial_store.trials) + trial_store.trials_to_add()
    log.info(
        "Running %d of %d trials, %d at a time, each on %g CPU(s) and %g GPU(s), on %d Ray node(s).",
        *(searcher.remaining, total, min(slots.count, searcher.remaining), needs["CPU"], needs["GPU"], len(nodes)),
    )
    _warn_of_idle_gpus(slots, searcher.remaining, int(sum(node.get("GPU", 0) for node in nodes)))
    # All workers start at once, and each later point is proposed only when a slot is free, from all results so far.
    os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(slots.count)  # The session puts the variables back.

    def trial(task: dict[str, str]) -> None:
        runner.run(task, ray_tune.report)

    try:
        ray_tune.Tuner(
            ray_tune.with_resources(trial, needs),
            tune_config=ray_tune.TuneConfig(
                search_alg=searcher,
                scheduler=ResumableAsha(sweep, trial_store, searcher),
                num_samples=searcher.remaining,
                max_concurrent_trials=slots.count,
                reuse_actors=True,  # Each trial would otherwise wait for torch's import.
            ),
            run_config=ray_tune.RunConfig("sweep", str(scratch), stop=StopOnRequest(stop.requested), verbose=0),
        ).fit()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _warn_of_idle_gpus(slots: Slots, trials: int, gpus: int) -> None:
    import torch

    from hpc_ldm.kernels.gpu_faults import gpu_is_expected, why_no_gpu

    if idle := gpus - slots.busy_gpus(trials):
        log.warning(
            "%d of the %d GPU(s) stay idle. Ask for fewer, or change search.trials, workers, cpus or gpus.", idle, gpus
        )
    if not gpus and gpu_is_expected():
        reason = "Ray has none. Start it with --num-gpus." if torch.cuda.is_available() else why_no_gpu()
        log.warning("The trials use the CPUs, and leave the GPUs idle: %s", reason)
