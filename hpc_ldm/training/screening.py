"""What a new run says of its data before it trains: outlying runs, long gaps, and a missing `val` split."""

import logging
import math

import numpy as np

from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.names import describe_run
from hpc_ldm.data.outliers import find_outliers
from hpc_ldm.data.survey import Survey
from hpc_ldm.data.training_set import TrainingSet

log = logging.getLogger(__name__)

_MOST_LEFT_OUT = 0.2  # A larger share of the runs is a regime of the problem, not a few failures.
_LONG_GAP = 20


def screen_runs(manifest: Manifest, survey: Survey, factor: float) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Names the outlying runs, and returns those to leave out of `train`, and those in `val`."""

    def outliers_among(numbers: tuple[int, ...]) -> dict[int, tuple[float, str]]:
        found = {}
        for outlier in find_outliers(np.stack([survey.runs[number].ranges for number in numbers])):
            number = numbers[outlier.index]
            name = describe_run(f"trajectory {number}", manifest.parameters, survey.runs[number].mu)
            found[number] = (outlier.factor, outlier.describe(name, manifest.fields))
        return found

    trained = manifest.splits["train"]
    outliers = outliers_among(trained)
    far = tuple(number for number, (its_factor, _) in outliers.items() if 0 < factor <= its_factor)
    are_few = len(trained) > 2 and len(far) <= math.ceil(_MOST_LEFT_OUT * len(trained))
    for number, (_, description) in outliers.items():
        if number not in far:
            fate = "It is trained on, which may cost the others accuracy. train.outlier_factor = 10 would leave it out."
        elif are_few:
            fate = "It is left out of training. If it is sound, start a new run with train.outlier_factor = 0."
        else:
            fate = "It is trained on, since too few runs would be left. If it has failed, make a dataset without it."
        log.warning("An outlying run, %s. %s", description, fate)
    among_all = outliers_among(tuple(survey.runs))
    in_val = tuple(number for number in manifest.splits.get("val", ()) if number in among_all)
    for number in in_val:
        log.warning("An outlying run, %s. It is in `val`, and raises the validation error.", among_all[number][1])
    return far if are_few else (), in_val


def warn_of_long_gaps(training_set: TrainingSet) -> None:
    """Names the longest gap that is far longer than the usual one and than the one before it."""
    usual = np.median(np.concatenate([np.diff(t) for t in training_set.times]))
    gaps = [
        (t[index + 2] - t[index + 1], t[index + 1], t[index + 2])
        for t in training_set.times
        for index in np.flatnonzero(np.diff(t)[1:] > _LONG_GAP * np.maximum(usual, np.diff(t)[:-1]))
    ]
    if gaps:
        length, first, last = max(gaps)
        log.warning(
            "No snapshot lies between t = %.6g and %.6g, which is %.0f usual steps. Nothing constrains the model "
            "in there, and a very long gap costs accuracy elsewhere. Save snapshots within it, or end before it.",
            *(first, last, length / usual),
        )


def warn_without_validation(manifest: Manifest) -> None:
    if manifest.splits.get("val"):
        return
    if manifest.train_until == manifest.validate_until:
        log.warning(
            "The dataset has no `val` split, so the validation error is that of the training runs themselves. "
            "It says nothing of other parameters. Add runs, so that some can be held out."
        )
    else:
        log.warning("The dataset has no `val` split, so validation uses the training runs, up to T2.")
