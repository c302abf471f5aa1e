"""Which parameters validate, and which times belong to which interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_ldm.data.manifest import Manifest


@dataclass(frozen=True)
class HoldOut:
    """The shares that validate and that test: of the trajectories, or of a lone trajectory's snapshots."""

    val: float
    test: float
    seed: int

    def splits(self, mu: np.ndarray) -> dict[str, list[int]]:
        count = min(round(self.test * len(mu)), len(mu) - 1)
        tested, rest = map(np.sort, np.split(np.random.default_rng([self.seed, 1]).permutation(len(mu)), [count]))
        validates = choose_validation(mu[rest], self.val * len(mu) / len(rest), self.seed)
        splits = {"train": rest[~validates].tolist(), "val": rest[validates].tolist()}
        return splits | ({"test": tested.tolist()} if count else {})

    def ends(self, t: np.ndarray) -> tuple[float, float]:
        """Returns T1 and T2 for a lone trajectory with these times."""
        first, second = (max(1, round((1 - held) * (len(t) - 1))) for held in (self.val + self.test, self.test))
        return float(t[first]), float(t[second])


def added_splits(
    before: Mapping[str, Sequence[int]], mu: np.ndarray, val: float | None, test: float, seed: int
) -> dict[str, list[int]]:
    """Deals the rows of mu that join a dataset with the splits `before`.

    By default `val` gets the share that it has, rounded down, so a few suggested runs are all trained on.
    """
    if not len(mu):
        return {}
    if val is None:
        validating = len(before.get("val", ()))
        kept = len(mu) - round(test * len(mu))
        val = kept * validating // (validating + len(before["train"])) / len(mu)
    return {name: rows for name, rows in HoldOut(val, test, seed).splits(mu).items() if rows}


def choose_validation(mu: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Draws a seeded mask over the rows of mu that leaves the ends and corners of the range to training."""
    varied = mu[:, np.ptp(mu, axis=0) > 0]
    protected = np.zeros(len(mu), dtype=bool)
    if varied.size:
        corners = np.flatnonzero(((varied == varied.min(0)) | (varied == varied.max(0))).all(1))
        protected[corners[np.unique(varied[corners], axis=0, return_index=True)[1]]] = True
        protected[varied.argmin(0)] = True
        protected[varied.argmax(0)] = True
    count = min(max(round(share * len(mu)), 1 if share > 0 else 0), len(mu) - 1)
    chosen = np.random.default_rng(seed).permutation(np.flatnonzero(~protected))[:count]
    return np.isin(np.arange(len(mu)), chosen)


def intervals(manifest: Manifest, t: np.ndarray) -> dict[str, range]:
    """The snapshots in [0, T1], (T1, T2] and (T2, T]. A dataset without T1 is all training interval."""
    first, second = (
        len(t) if end is None else int(np.searchsorted(t, end, side="right"))
        for end in (manifest.train_until, manifest.validate_until)
    )
    return {"train": range(first), "validation": range(first, second), "extrapolation": range(second, len(t))}


def training_snapshots(manifest: Manifest, t: np.ndarray, stride: int) -> slice:
    """Picks the snapshots of a training trajectory that give gradients."""
    return slice(0, len(intervals(manifest, t)["train"]), stride)


def kept_count(lengths: np.ndarray, held_back: float) -> np.ndarray:
    """Counts the snapshots that are left of each length without its last share. Two always stay."""
    return np.maximum(np.minimum(lengths, 2), lengths - np.ceil(held_back * (lengths - 1)).astype(int))
