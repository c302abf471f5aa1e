"""A step's windows as tensors. They reach a GPU in one copy, which the host does not wait for."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.data.windows import Windows
from hpc_ldm.model.conditions import Conditions, Inputs
from hpc_ldm.model.integration import StepCounts

_ALIGNMENT = 16  # Each array starts at a multiple of these bytes, as Triton's loads assume.


@dataclass(frozen=True)
class Batch:
    """The arrays of a step's `Windows`, on a device."""

    step: int
    t: Tensor
    step_counts: StepCounts
    mu: Tensor
    ends: Tensor
    positions: Tensor
    targets: Tensor
    augmented: Tensor
    curvature_draws: Tensor
    slopes: Tensor | None = None
    inputs: Tensor | None = None

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.mu, None if self.inputs is None else Inputs(self.t, self.inputs))


class StagedBatch:
    """Windows that are ready for their copy to a device. For a GPU, they lie end to end in pinned memory."""

    def __init__(self, windows: Windows, device: torch.device) -> None:
        self._device = device
        self._counts = windows.step_counts
        self._tensors = {name: torch.from_numpy(array) for name, array in vars(windows).items() if array is not None}
        if device.type != "cpu":
            sizes = [-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in self._tensors.values()]
            self._starts = np.cumsum([0, *sizes]).tolist()
            self.packed = torch.empty(self._starts.pop(), dtype=torch.uint8, pin_memory=device.type == "cuda")
            places = self.unpacked(self.packed)
            for name, place in places.items():
                place.numpy()[...] = self._tensors[name].numpy()  # NumPy starts no threads beside the step's.
            self._tensors = places

    def unpacked(self, packed: Tensor) -> dict[str, Tensor]:
        """Returns views of the packed bytes, or of their copy."""
        return {
            name: packed[start : start + like.nbytes].view(like.dtype).view(like.shape)
            for (name, like), start in zip(self._tensors.items(), self._starts, strict=True)
        }

    def uploaded(self, step: int = 0) -> Batch:
        is_there = self._device.type == "cpu"
        tensors = dict(self._tensors) if is_there else self.unpacked(self.packed.to(self._device, non_blocking=True))
        return Batch(step, step_counts=StepCounts(self._counts, tensors.pop("step_counts")), **tensors)
