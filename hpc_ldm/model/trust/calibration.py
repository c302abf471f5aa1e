"""What a model file holds for its error estimates and its warnings. A run works it out as it ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.records import Record

PREFIX = "calibration/"  # The tensors have this before their names in a model file.
LEVEL = 0.9  # By default, this share of the true errors should lie below their estimates.
SCORES = np.linspace(-4, 4, 33)  # Quantiles are stored at the levels of these normal scores.
ByField = tuple[float, ...]


def factor_at(level: float, logarithms: np.ndarray | Sequence[float]) -> float:
    """Reads a level's factor from the quantiles of its logarithm at `SCORES`."""
    return float(np.exp(np.interp(ndtri(level), SCORES, logarithms)))


class ErrorScale(Record):
    """What takes the indicators to an error. Sizes and errors are root mean squares of scaled fields."""

    runs: int  # So many runs that gave no gradients went into it.
    elapsed: tuple[float, ...]  # These are times since the initial state, up to the last that was seen.
    usual: tuple[ByField, ...]  # The error over the size is usually this, at each of those times.
    usual_weight: float
    noise: ByField
    twin_gain: ByField  # A latent distance of one is about this large in each field.
    twin_weight: ByField
    round_trip_weight: ByField
    peak_weight: ByField  # A point's error has this much more of the square of its value over the field's size.
    factors: tuple[float, ...]  # The logarithm of a snapshot's error over its guess has these quantiles.
    point_factors: tuple[tuple[float, ...], ...]  # Each field has the same for the error at one point.


class CalibrationRecord(Record):
    """The numbers of a calibration."""

    dataset_values: str  # This is the survey's digest.
    twin: ModelSettings
    size_floor: ByField  # A scaled field's size counts as at least this.
    round_trip_limit: float  # A state is unlike the trained ones beyond this relative error of its round trip.
    distance_limit: float  # So is one whose encoding is further than this from the landmarks' span.
    landmark_radius: float  # The trained latent states lie within this distance of a landmark.
    latent_spread: float  # They lie this far from their mean.
    scale: ErrorScale | None  # It is None if all the data gave gradients.


@dataclass(frozen=True)
class Calibration:
    """A calibration's record and its tensors."""

    record: CalibrationRecord
    twin: Mapping[str, Tensor]  # These are the weights of a second vector field.
    landmarks: Tensor  # These latent states (landmark, latent number) cover the trained ones.
    parameters: Tensor  # The training runs have these (run, parameter).
    starts: Tensor  # The first of them start from these (run, latent number), unless all share one state.

    def was_trained_at(self, mu: np.ndarray) -> bool:
        return bool(np.isclose(self.parameters.numpy(), mu, rtol=1e-9, atol=0).all(1).any())

    def tensors(self) -> dict[str, Tensor]:
        named = {"landmarks": self.landmarks, "parameters": self.parameters, "starts": self.starts}
        named |= {f"twin/{name}": weight for name, weight in self.twin.items()}
        return {PREFIX + name: tensor for name, tensor in named.items()}

    @staticmethod
    def taken_from(tensors: dict[str, Tensor], record: CalibrationRecord) -> "Calibration":
        """Removes its own from the tensors of a model file."""
        own = {name.removeprefix(PREFIX): tensors.pop(name) for name in list(tensors) if name.startswith(PREFIX)}
        twin = {name.removeprefix("twin/"): weight for name, weight in own.items() if name.startswith("twin/")}
        return Calibration(record, twin, own["landmarks"], own["parameters"], own["starts"])
