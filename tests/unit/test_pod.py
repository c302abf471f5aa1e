import weakref

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm.model.pod import Pod, streamed_pod

sizes = st.integers(1, 12)


@given(sizes, sizes, sizes, st.none() | sizes, st.booleans())
def test_it_is_the_truncated_svd_for_any_shape_and_rank(snapshots, values, rank, count, centred):
    random = np.random.default_rng([snapshots, values, rank])
    rows = random.normal(size=(snapshots, rank)) @ random.normal(size=(rank, values))
    mean = rows.mean(0) if centred else 0
    left, singular_values, right = np.linalg.svd(rows - mean, full_matrices=False)
    best = left[:, :count] * singular_values[:count] @ right[:count] + mean
    pod = Pod(rows, count, centred)
    np.testing.assert_allclose(pod.singular_values, singular_values[:count], atol=1e-6)
    np.testing.assert_allclose(pod.reconstruct(pod.project(rows)), best, atol=1e-6)
    np.testing.assert_allclose(pod.reconstruct(pod.temporal_modes * pod.singular_values), best, atol=1e-6)
    for modes in (pod.modes, pod.temporal_modes):
        np.testing.assert_allclose(modes.T @ modes, np.eye(len(pod.singular_values)), atol=1e-10)


def test_the_rank_by_hand():
    pod = Pod(np.diag([12.0, 4, 3]), centred=False)  # The norm is 13, and the last two leave 5.
    assert [pod.rank(share / 13) for share in (5.1, 4.9, 3.1, 2.9)] == [1, 2, 2, 3]
    assert Pod(np.ones((4, 3))).rank(1e-2) == 0


def test_the_rows_are_not_kept_alive():
    rows = np.random.default_rng(0).normal(size=(6, 40))
    kept = weakref.ref(rows)
    pod = Pod(rows, 2, centred=False)
    del rows
    assert kept() is None
    assert pod.modes.shape == (40, 2)


@given(st.integers(1, 6), st.integers(1, 40), st.integers(1, 9))
def test_a_stream_gives_the_svd_of_rows_whose_rank_it_can_hold(rank, values, pieces):
    random = np.random.default_rng([rank, values])
    rows = random.normal(size=(30, rank)) @ random.normal(size=(rank, values))
    pod = streamed_pod(iter(np.array_split(rows, pieces)), 6)
    np.testing.assert_allclose(pod.singular_values, np.linalg.svd(rows)[1][:6], atol=1e-5)
    np.testing.assert_allclose(pod.reconstruct(pod.project(rows)), rows, atol=1e-6)
