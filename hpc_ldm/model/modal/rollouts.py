"""Rollouts of reduced runs, which never touch the mesh."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.modal.reduction import ReducedRun
from hpc_ldm.model.modal.vector_field import ModalField


def leading(rows: np.ndarray, rank: int, modes: int) -> np.ndarray:
    """Takes projected snapshots to their first coordinates. Those beyond the basis's rank are zero."""
    z = np.zeros((*rows.shape[:-1], modes))
    z[..., :rank] = rows[..., : min(rank, modes)]
    return z


@torch.no_grad()
def rollouts(field: ModalField, runs: Sequence[ReducedRun], rank: int) -> Iterator[tuple[list[int], Tensor]]:
    """Yields the indices of runs of one length, and their paths (run, time, size) from their first snapshots."""
    by_length: dict[int, list[int]] = {}
    for index, run in enumerate(runs):
        by_length.setdefault(len(run.t), []).append(index)
    for indices in by_length.values():
        starts = np.zeros((len(indices), 1, field.terms.size))
        starts[:, 0, : field.terms.modes] = [leading(runs[index].rows[0], rank, field.terms.modes) for index in indices]
        t = torch.from_numpy(np.stack([runs[index].t for index in indices]))
        conditions = Conditions.of([runs[index] for index in indices], "cpu")
        yield indices, field.rollout(torch.from_numpy(starts), t, conditions, None, "auto")[:, :, 0]
