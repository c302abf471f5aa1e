"""A stiff start, known by snapshots that are saved ever further apart while the state still moves between them."""

from collections.abc import Sequence

import numpy as np

from hpc_ldm.model.facts.courses import Course

START_SHARE = 1 / 30  # A start takes at most this share of a run, in gaps of at most this share of the longest.
_LEAST_MOTION = 0.05  # This is a share of the data's spread.
_FASTER = 10


def fast_start(courses: Sequence[Course], first_time: float) -> float:
    """Returns the first gap between snapshots if most runs start fast, and otherwise 0."""
    starts = []
    for course in (course for course in courses if len(course.t) > 2):
        gaps = np.diff(course.t)
        path = np.linalg.norm(np.diff(course.coefficients, axis=0), axis=1).sum()
        is_early = (gaps < START_SHARE * gaps.max()) & (course.t[1:] - first_time < START_SHARE * gaps.sum())
        motion = np.linalg.norm(course.coefficients[is_early.sum()] - course.coefficients[0])
        is_fast = motion > _LEAST_MOTION and motion * gaps.sum() > _FASTER * path * gaps[is_early].sum()
        starts.append(gaps[0] if is_fast else 0.0)
    return float(f"{np.median(starts):.3g}") if starts else 0.0
