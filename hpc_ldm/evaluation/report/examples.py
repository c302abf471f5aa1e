"""The runs that the report draws: each studied split's run of median error, and the worst."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.names import describe_run
from hpc_ldm.data.subsets import evenly_spaced
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.numpy_model import NumpyModel

MOST_DRAWN = 512  # A panel has fewer pixels along a side, and each value that is drawn costs hundreds of bytes.
_FRAMES = 41


@dataclass(frozen=True)
class Example:
    """Some snapshots of a run, beside the model's."""

    label: str  # This is short enough for a legend.
    title: str
    truth: Excerpt
    prediction: np.ndarray
    latent: np.ndarray
    frame: int  # This snapshot is the one to show first.


def shown_examples(
    model: NumpyModel, store: DatasetStore, domain: Domain, medians: Mapping[str, int], worst: dict[str, Any] | None
) -> list[Example]:
    runs = {number: (split, "a typical run") for split, number in medians.items()}
    if worst:
        is_alone = len(store.manifest.splits[worst["split"]]) == 1
        runs[worst["number"]] = (worst["split"], "the run" if is_alone else "the worst run")
    names = [parameter.name for parameter in model.model.spec.parameters]
    examples = []
    for number, (split, which) in runs.items():
        t = store.times(number)
        snapshots = evenly_spaced(len(t), MOST_DRAWN if len(domain.axes) == 1 else _FRAMES)
        marked = (
            np.searchsorted(t, worst["t"]) if worst and worst["number"] == number else snapshots[len(snapshots) // 2]
        )
        one = store.read(number, np.union1d(snapshots, [marked]))
        label = f"{which} of {split}"
        title = describe_run(label, names, one.mu)
        frame = int(np.searchsorted(one.t, t[marked]))
        examples.append(Example(label, title, one, model.predict(one), model.latent_path(one), frame))
    return examples
