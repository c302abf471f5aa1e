"""The model that `train --from` goes on from."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from hpc_ldm.config.loading import with_settings
from hpc_ldm.config.resuming import SettingsComparison, flat_settings
from hpc_ldm.config.schema import CONSTRAINTS, Config, for_each_field
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.survey import Survey
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import PathLike
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.matching import MatchedStore
from hpc_ldm.model.spec import InputRange, ModelSpec, ParameterRange
from hpc_ldm.model.storage.location import MODEL_NAME, model_path
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.surrogate import Surrogate, named_file
from hpc_ldm.training.config_file import config_of

log = logging.getLogger(__name__)

# These say how long a run is and where it runs, so a new run does not take them over.
_NOT_INHERITED = ("steps", "minutes", "learning_rate", "seed", "validation_runs", "patience", "memory")
_Range = TypeVar("_Range", ParameterRange, InputRange)


@dataclass(frozen=True)
class EarlierModel:
    """A model file, and the name that the user gave it by."""

    name: str
    file: ModelFile

    @staticmethod
    def opened(model: PathLike | Surrogate, store: DatasetStore, config: Config, out: Path) -> "EarlierModel":
        """Refuses a dataset or stated settings that the model cannot take."""
        earlier = EarlierModel(*named_file(model))
        target = out / MODEL_NAME
        if not isinstance(model, Surrogate) and target.exists() and target.samefile(model_path(model)):
            raise HpcLdmError(f"{out} holds the model that --from names, which stays as it is. Choose another --out.")
        if MatchedStore(store.folder, earlier.file).is_reordered:
            raise HpcLdmError(
                f"{store.folder} has the fields, parameters or inputs in another order than {earlier.name}. Make the "
                "dataset in the model's order, which `hpc-ldm info` shows, or train without --from."
            )
        record = earlier.file.record
        stored = {key: value for key, value in flat_settings(config_of(record)).items() if key.startswith("model.")}
        if changes := SettingsComparison(stored, record.origin, config, config.origin).conflicts(none_is_open=True):
            raise HpcLdmError(
                f"{earlier.name} has other settings: {'; '.join(changes)}. --from keeps all of [model]. Leave those "
                "out, or train without --from."
            )
        return earlier

    def digest(self) -> str:
        digest = hashlib.sha256()
        for name in sorted(self.file.weights):
            digest.update(self.file.weights[name].numpy(force=True).tobytes())
        return digest.hexdigest()

    def steps(self) -> int:
        """Counts the steps that its weights have taken, in all their runs."""
        record = self.file.record
        return record.earlier_steps + (best.step if (best := record.best()) else 0)

    def config_for(self, config: Config, runs: int, is_fitted_again: bool) -> tuple[Config, dict[str, Any]]:
        """Returns the model's settings and its recipe, with what `config` states of [train], for so many runs.

        What a search chose for the old data may be unstable on new data. So a new fit has those settings open, and
        they are returned apart, by their section.key.
        """
        record = self.file.record
        inherited = flat_settings(config_of(record))
        stated = {key for key, value in flat_settings(config, only_given=True).items() if value is not None}
        own = {key for key in stated if key.startswith("train.")} | {f"train.{key}" for key in _NOT_INHERITED}
        settings = {key: value for key, value in inherited.items() if key not in own}
        if regression := record.spec.settings.regression:
            # A closure that had a forcing for every run gets one for the new runs too.
            calibration = self.file.calibration
            had_all = calibration and regression.closure == len(calibration.parameters)
            closure = min(runs, 256 if had_all else regression.closure)
            settings["model.regression"] = regression.model_dump() | {"closure": closure}
        fits = (pilot for pilot in record.pilots if pilot.settings.get("model.kind") == record.spec.settings.kind)
        searched = {key for pilot in fits for key in pilot.settings if is_fitted_again} - {"model.kind"} - stated
        found = {key: settings.pop(key) for key in sorted(searched) if key in settings}
        joined = with_settings(config, settings, f"the settings of {self.name}")
        return joined.with_origin(config.origin, config.files), found

    def is_fitted_again(self, surveyed: Survey) -> bool:
        """A model that least squares make needs a new basis and a new fit for new data, which take seconds."""
        record = self.file.record
        assert record.spec.settings.kind
        return bool(KINDS[record.spec.settings.kind].search) and record.dataset_values != surveyed.digest

    def found_constraints(self, config: Config) -> list[str]:
        """Names the constraints that came from its data, and that nobody has stated."""
        origins = (self.file.record.origin, config.origin)
        stated = {key for origin in origins if origin for key in origin.stated}
        return [key for key in CONSTRAINTS if f"model.{key}" not in stated]

    def weights_for(self, spec: ModelSpec) -> dict[str, Tensor]:
        """A model that conserves nothing has no rule for its integrals."""
        conserves = any(for_each_field(spec.settings.conserved, len(spec.fields)))
        return {name: one for name, one in self.file.weights.items() if conserves or name != "constraints.weights"}

    def spec_within(self, new: ModelSpec) -> ModelSpec:
        """Keeps whatever gives the weights their meaning, and takes the ranges and the steps of the new data."""
        old = self.file.record.spec
        if new.first_time < old.first_time:
            raise HpcLdmError(
                f"The data begins at t = {new.first_time:.10g}, and the clock of {self.name} at {old.first_time:.10g}. "
                "Train without --from."
            )
        fields = [
            one.model_copy(update={"low": found.low, "high": found.high})
            for one, found in zip(old.fields, new.fields, strict=True)
        ]
        if constant := [one.name for one in fields if not one.radius and one.high > one.low]:
            raise HpcLdmError(
                f"{constant[0]} is a constant in {self.name}, and varies in the data. Train without --from."
            )
        changes = {
            "settings": old.settings.model_copy(update={key: getattr(new.settings, key) for key in CONSTRAINTS}),
            "fields": tuple(fields),
            "parameters": tuple(map(_with_range, old.parameters, new.parameters)),
            "inputs": tuple(map(_with_range, old.inputs, new.inputs)),
            "tolerance": 0.0,
        }
        return old.model_copy(
            update=changes | {key: getattr(new, key) for key in ("last_time", "largest_step", "step_knots")}
        )

    def seen_runs(self, store: DatasetStore, surveyed: Survey) -> tuple[int, ...]:
        """Finds the runs of `val` that this model was trained on, as far as its parameters tell."""
        validating = store.manifest.splits.get("val", ())
        seen = tuple(number for number in validating if self.file.was_trained_at(surveyed.runs[number].mu))
        if seen:
            log.warning(
                "%s was trained on %d run(s) of `val`, so the calibration passes over them.", self.name, len(seen)
            )
        return seen


def _with_range(old: _Range, new: _Range) -> _Range:
    is_same = (new.low, new.high) == old.scaled
    return old.model_copy(update={"low": new.low, "high": new.high, "first_range": None if is_same else old.scaled})
