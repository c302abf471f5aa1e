"""What Ray Tune asks of a searcher and a scheduler, answered from the trial store."""

import logging
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from ray.tune import Stopper
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from hpc_ldm.search.proposals import propose
from hpc_ldm.search.sweep import Sweep, describe_point
from hpc_ldm.search.trial_store import Trial, TrialStore

log = logging.getLogger(__name__)

OBJECTIVE = "error"
_WORST = 1e300  # ASHA's percentiles of infinite errors would be NaN, which stops no trial.


class TrialStoreSearcher(Searcher):
    """A Ray searcher over the trial store. It hands out the unfinished trials of an earlier job first."""

    def __init__(self, sweep: Sweep, trial_store: TrialStore, check_claim: Callable[[], None]) -> None:
        super().__init__(OBJECTIVE, "min")
        self._sweep = sweep
        self._trial_store = trial_store
        self._check_claim = check_claim
        self._waiting = [trial for trial in trial_store.trials.values() if not trial.is_over]
        self._numbers: dict[str, int] = {}
        self._warnings: set[str] = set()
        self.remaining = len(self._waiting) + trial_store.trials_to_add()

    def suggest(self, trial_id: str) -> dict[str, Any]:
        self._check_claim()
        trials = list(self._trial_store.trials.values())
        number = next(number for number in range(len(trials) + 1) if number not in self._trial_store.trials)
        trial = self._waiting.pop(0) if self._waiting else Trial(number=number, point=propose(self._sweep, trials))
        self._trial_store.write(trial, status="running", message="")
        self._numbers[trial_id] = trial.number
        return {"trial": trial.model_dump_json(), "folder": str(self._trial_store.run_folder(trial.number))}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        trial = self._trial_store.trials[self._numbers[trial_id]]
        for warning in set(result.get("warnings", "").splitlines()) - self._warnings:
            self._warnings.add(warning)
            log.warning("In trial %d: %s", trial.number, warning)
        if "status" in result:
            self.conclude(trial_id, result["status"], result["message"])
        elif "share" in result and all(share < result["share"] for share, _ in trial.history):
            self._trial_store.write(trial, history=(*trial.history, (result["share"], result[OBJECTIVE])))

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if error:
            self.conclude(trial_id, "failed", "Its process died, perhaps for lack of memory.")

    def has_passed(self, trial_id: str, share: float) -> bool:
        """Tells whether the trial was let go on from this share of its steps, by an earlier job."""
        return any(reached > share for reached, _ in self._trial_store.trials[self._numbers[trial_id]].history)

    def conclude(self, trial_id: str, status: str, message: str = "") -> None:
        trial = self._trial_store.trials[self._numbers[trial_id]]
        if trial.status == "running" != status:
            self._trial_store.write(trial, status=status, message=message)
            outcome = message or f"validation error {trial.error:.3e}"
            log.info("Trial %d %s (%s): %s", trial.number, status, describe_point(trial.point), outcome)

    def save(self, checkpoint_path: str) -> None:
        """The trial store is all the state that there is."""


class ResumableAsha(ASHAScheduler):
    """An ASHA scheduler that remembers an earlier job's trials, and lets a trial at its last step write its model."""

    def __init__(self, sweep: Sweep, trial_store: TrialStore, searcher: TrialStoreSearcher) -> None:
        search = sweep.search
        super().__init__("share", OBJECTIVE, "min", 1, search.grace, search.reduction, stop_last_trials=False)
        self._searcher = searcher
        for trial in trial_store.trials.values():
            if trial.is_over:
                earlier: Any = SimpleNamespace(trial_id=f"earlier-{trial.number}")
                self.on_trial_add(None, earlier)
                for share, error in trial.history:
                    self._decide(earlier, {"share": share, OBJECTIVE: error})

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        decision = self._decide(trial, result)
        if self._searcher.has_passed(trial.trial_id, result.get("share", 1)):  # A resumed trial tells its past again.
            return self.CONTINUE
        if decision == self.STOP:  # The searcher is not shown a result that stops its trial.
            self._searcher.on_trial_result(trial.trial_id, result)
            self._searcher.conclude(trial.trial_id, "stopped")
        return decision

    def _decide(self, trial: Any, result: dict[str, Any]) -> str:
        if result.get("share", 1) >= 1:
            return self.CONTINUE
        return super().on_trial_result(None, trial, result | {OBJECTIVE: min(result[OBJECTIVE], _WORST)})


class StopOnRequest(Stopper):
    """A Ray stopper that ends the whole sweep when a signal or a job script asks."""

    def __init__(self, requested: Callable[[], bool]) -> None:
        self._requested = requested

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._requested()
