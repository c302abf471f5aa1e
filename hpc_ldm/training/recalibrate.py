"""`train --from` with `train.steps = 0`, which gives a model a new calibration and changes none of its answers."""

import logging
from dataclasses import replace
from pathlib import Path

from hpc_ldm.config.schema import Config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.survey import survey, visible_numbers
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files
from hpc_ldm.model.storage.location import CHECKPOINTS_NAME, MODEL_NAME
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.calibrate import calibrate
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.earlier_model import EarlierModel
from hpc_ldm.training.folder import claimed
from hpc_ldm.training.memory import snapshot_budget
from hpc_ldm.training.screening import screen_runs

log = logging.getLogger(__name__)


def recalibrate(
    earlier: EarlierModel, config: Config, store: DatasetStore, out: Path, context: DistributedContext, backend: str
) -> None:
    """The new file has the old one's weights, record and history."""
    file = earlier.file
    target = out / MODEL_NAME
    store.verify(visible_numbers(store.manifest), context.map)
    surveyed = survey(store, context.map)
    if context.on_leader(target.exists):
        found = read_model(target)
        calibrated = found.calibration and found.calibration.record.dataset_values
        if (EarlierModel(str(out), found).digest(), calibrated) != (earlier.digest(), surveyed.digest):
            raise HpcLdmError(f"{out} holds another model, or one of another dataset. Choose another --out.")
        log.info("The model in %s is calibrated, and is left as it is.", out)
        return
    if context.on_leader((out / CHECKPOINTS_NAME).exists):
        raise HpcLdmError(f"{out} holds a run that has not ended. Choose another --out.")
    with claimed(out, context):
        left_out, capped = screen_runs(store.manifest, surveyed, file.record.train.outlier_factor)
        settings = file.record.train.model_copy(update={"memory": config.train.memory})
        training_set = TrainingSet(store, settings.stride, snapshot_budget(settings, context), context.map, left_out)
        on_this_data = {
            "train": settings,
            "dataset_values": surveyed.digest,
            "left_out": left_out,
            "capped": capped,
            "seen": earlier.seen_runs(store, surveyed),
        }
        record = file.record.model_copy(update=on_this_data)
        calibration = calibrate(record, file.weights, store, training_set, context, backend)
        if file.calibration:  # The model was trained where it was, whatever this dataset holds.
            calibration = replace(calibration, parameters=file.calibration.parameters, starts=file.calibration.starts)
        context.on_leader(lambda: remove_partial_files(out, any_of(MODEL_NAME)))
        context.on_leader(lambda: replace(file, calibration=calibration).write(target))
    log.info("The calibrated model is %s.", target)
