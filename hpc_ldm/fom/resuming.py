"""Whether a command may add to the trajectories that an earlier one has solved."""

import logging
from pathlib import Path

from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.plan import DatasetRequest

log = logging.getLogger(__name__)

_NEWTON_SETTINGS = ("tolerance", "max_iterations")
_STEP_SETTINGS = ("steps", "save_every", "scheme")


def resumed_request(before: DatasetRequest, now: DatasetRequest, keeps_shards: bool, folder: Path) -> DatasetRequest:
    """Returns `before` itself or, with `keeps_shards`, a copy with the user's mended file and solver settings."""
    mended = _mended_settings(before, now)
    amended = before.model_copy(update={"problem": before.problem.model_copy(update=mended)})
    comparison = _comparison(amended if keeps_shards else before, now)
    if changes := comparison.conflicts():
        may_keep = not _comparison(amended, now).conflicts()
        raise HpcLdmError(
            f"{folder} holds data of other settings: {'; '.join(changes)}. State what it had, "
            + ("keep what is solved with --keep-shards, " if may_keep else "")
            + "or choose another --out."
        )
    name = now.problem.name
    has_other_code = before.code != now.code
    if before.geometry not in (None, now.geometry):
        raise HpcLdmError(f"{folder} holds data of another version of {name}, on another mesh. Choose another --out.")
    if has_other_code and not keeps_shards:
        raise HpcLdmError(
            f"{folder} holds data of another version of {name}. If what is solved is still right, keep it with "
            "--keep-shards. Otherwise choose another --out."
        )
    comparison.warn_of_kept(folder)
    if not (keeps_shards and (has_other_code or mended)):
        return before
    log.warning("%s keeps what was solved before %s or its settings changed.", folder, name)
    earlier_code = (*before.earlier_code, before.code) if has_other_code else before.earlier_code
    return amended.model_copy(update={"code": now.code, "earlier_code": earlier_code, "origin": now.origin})


def _mended_settings(before: DatasetRequest, now: DatasetRequest) -> dict[str, object]:
    """Picks the changed settings that only say how a simulation is solved, and leave its snapshots' times alone."""
    keeps_times = before.problem.snapshots == now.problem.snapshots
    keys = _NEWTON_SETTINGS + _STEP_SETTINGS if keeps_times else _NEWTON_SETTINGS
    return {key: getattr(now.problem, key) for key in keys if getattr(now.problem, key) != getattr(before.problem, key)}


def _comparison(before: DatasetRequest, now: DatasetRequest) -> SettingsComparison:
    assert now.origin is not None
    return SettingsComparison(flat_settings(before), before.origin, now, now.origin)
