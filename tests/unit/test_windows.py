from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import decaying_waves

import hpc_ldm
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.augmentation import augment
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.data.windows import draw_windows


def rows_of(windows, share):
    whole = ("step_counts", "slopes", "inputs")  # These tests draw no slopes and no inputs.
    return {name: array if name in whole else array[share] for name, array in vars(windows).items()}


@pytest.fixture(scope="module")
def training_set(tmp_path_factory):
    """Ragged trajectories whose snapshots hold their own time and parameter."""
    folder = tmp_path_factory.mktemp("windows")
    trajectories = [
        replace(one, t=one.t[:length], u=np.stack(np.broadcast_arrays(one.t[:length], one.mu), -1)[:, None])
        for one, length in zip(decaying_waves(3), (21, 2, 12), strict=True)
    ]
    hpc_ldm.write_dataset(folder, {"train": trajectories})
    return TrainingSet(DatasetStore(folder), stride=1)


def test_training_sees_only_its_own_parameters_and_times(burgers_data):
    training_set = TrainingSet(DatasetStore(burgers_data), stride=2)
    train = hpc_ldm.open_dataset(burgers_data)["train"]
    np.testing.assert_equal(training_set.u, np.concatenate([one.u[:41:2] for one in train]))
    assert training_set.t.max() == 2.0


@given(st.integers(0, 999), st.integers(2, 40), st.integers(0, 6), st.integers(1, 4))
def test_windows_are_consistent_and_ranks_share_one_batch(training_set, step, window, decoded, ranks):
    settings = TrainSettings(steps=1000, window=window, decoded=decoded, batch_size=7, substeps=1)
    whole = draw_windows(training_set, settings, step)
    assert 2 <= whole.t.shape[1] <= window
    assert np.diff(whole.t) == pytest.approx(0.05)
    assert whole.ends[:, :, 0, 0] == pytest.approx(whole.t[:, [0, -1]])
    assert whole.targets[:, :, 0, 0] == pytest.approx(np.take_along_axis(whole.t, whole.positions, 1))
    assert np.abs(whole.targets[:, :, 0, 1] - whole.mu).max() < 1e-6
    for rank in range(ranks):
        share = draw_windows(training_set, settings, step, slice(rank, None, ranks))
        np.testing.assert_equal(vars(share), rows_of(whole, np.s_[rank::ranks]))


@given(st.integers(0, 999), st.integers(0, 6), st.integers(1, 4), st.sampled_from([0, 2, 4, 10]))
def test_substeps_and_interpolated_targets_are_consistent(training_set, step, decoded, substeps, interpolation):
    settings = TrainSettings(steps=1000, window=40, decoded=decoded, substeps=substeps, interpolation=interpolation)
    whole, half = (draw_windows(training_set, settings, step, share) for share in (np.s_[:], np.s_[1::2]))
    paces = np.diff(whole.t) * substeps / 0.05
    assert paces.min() > (0.5 if interpolation else 0.999) and paces.max() < 1.001
    assert whole.ends[:, :, 0, 0] == pytest.approx(whole.t[:, [0, -1]], abs=1e-5)
    assert whole.targets[:, :, 0, 0] == pytest.approx(np.take_along_axis(whole.t, whole.positions, 1), abs=1e-5)
    assert np.abs(whole.targets[:, :, 0, 1] - whole.mu).max() < 1e-5
    np.testing.assert_equal(vars(half), rows_of(whole, np.s_[1::2]))


@pytest.mark.parametrize(("initial", "final"), [(0.0, 0.0), (0.2, 0.3), (0.0, 1.0)])
def test_windows_keep_their_shares_at_both_ends(training_set, initial, final):
    settings = TrainSettings(steps=1, window=2, batch_size=4000, substeps=1, initial_share=initial, final_share=final)
    windows = draw_windows(training_set, settings, 0)
    last_times = training_set.last_times[np.abs(windows.mu - training_set.mu.T).argmin(1)]
    by_chance = (1 - initial - final) * 3 / 32  # The three runs hold 32 such windows, and one is a whole run.
    assert np.mean(windows.t[:, 0] == 0) == pytest.approx(initial + final / 32 + by_chance, abs=0.02)
    assert np.mean(windows.t[:, -1] == last_times) == pytest.approx(final + initial / 32 + by_chance, abs=0.02)


@pytest.mark.parametrize("nodes", [2, 4, 6])
def test_interpolation_is_exact_to_its_degree_on_uneven_times(tmp_path, nodes):
    t = 1e6 + np.cumsum(np.random.default_rng(0).uniform(0.1, 0.2, 12))
    powers = (t[:, None, None] - 1e6 - 1) ** np.array([nodes - 1, nodes])
    hpc_ldm.write_dataset(tmp_path, {"train": [hpc_ldm.Trajectory(t=t, mu=np.empty(0), u=powers)]})
    training_set = TrainingSet(DatasetStore(tmp_path), stride=1)
    places = np.linspace(0, 11, 50)
    expected = (np.interp(places, np.arange(12), t)[:, None] - 1e6 - 1) ** np.array([nodes - 1, nodes])
    exact, beyond = np.abs(training_set.states_at(places, nodes)[:, 0] - expected).max(0)
    assert exact < 1e-6 and beyond > 1e-5


def test_an_augmented_copy_by_hand():
    x, y = np.meshgrid(np.arange(50) - 24.5, np.arange(25) - 12, indexing="ij")

    def bump(x, y):
        return np.exp(-(x**2 + y**2) / 9)[..., None] * [1, -2]

    draws = np.array([[-0.5, 1, 1, 0], [0, 0, 0, -1]])
    found, shifted = augment(100 + np.stack([bump(x, y), bump(x, y + 12)]), np.array([100, 100]), 4.0, draws)
    np.testing.assert_allclose(shifted, 100 + bump(x, np.abs(y + 9.5) - 0.5))  # mirrored at the edge
    np.testing.assert_allclose(found, 100 + 1.35 / 2 * bump(x / 2 + 6, y / 2), atol=1e-2)  # the cubic's error bound


@pytest.mark.parametrize("ranks", [2, 6])
def test_ranks_share_the_augmented_copies(training_set, ranks):
    settings = TrainSettings(steps=10, window=40, batch_size=7, augmentation=0.3, stretch=1.1, substeps=1)
    whole = draw_windows(training_set, settings, 5).augmented
    assert len(whole) == 4
    for rank in range(ranks):
        np.testing.assert_equal(
            draw_windows(training_set, settings, 5, slice(rank, None, ranks)).augmented, whole[rank::ranks]
        )


def test_noisy_data_gets_fresh_noise_at_each_windows_start_alone(training_set):
    plain = TrainSettings(steps=1, window=5, batch_size=2000, substeps=1)
    noisy = plain.model_copy(update={"noise": 0.1})
    before, after = (draw_windows(training_set, settings, 0) for settings in (plain, noisy))
    added = (after.ends - before.ends)[:, :, 0]
    assert added[:, 0].std(0) == pytest.approx(0.1 * training_set.u.std((0, 1)), rel=0.05) and not added[:, 1].any()
    np.testing.assert_equal(after.targets, before.targets)
    np.testing.assert_equal(draw_windows(training_set, noisy, 0, np.s_[1::2]).ends, after.ends[1::2])


def test_decoded_snapshots_are_an_unbiased_sample(training_set):
    settings = TrainSettings(steps=1, window=7, batch_size=4000, substeps=1)
    batches = {
        windows.t.shape[1]: windows for windows in (draw_windows(training_set, settings, step) for step in range(40))
    }
    assert sorted(batches) == [2, 3, 4, 5, 6, 7]
    for length, windows in batches.items():
        assert np.bincount(windows.positions.ravel()) / windows.positions.size == pytest.approx(1 / length, rel=0.06)
