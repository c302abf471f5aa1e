import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import decaying_waves

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.evaluation.error_tables import measure, window_starts
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.fom.generate import generate_dataset


def test_indicators_by_hand():
    truth = np.array([[3.0, 4.0], [0, 0], [1e-30, 0]])
    prediction = np.array([[3.0, 3.0], [1, 1], [0, 0]])
    assert relative_error(truth.astype("f4"), prediction.astype("f4")).tolist() == [0.2, None, 1.0]


@given(st.integers(0, 50), st.integers(0, 120), st.sampled_from([20, 40, 80]), st.integers(0, 99))
def test_windows_lie_inside_their_interval(first, size, length, seed):
    starts = window_starts(range(first, first + size), length, np.random.default_rng(seed))
    assert len(starts) == (4 if first + size - max(first, 1) >= length else 0)
    assert all(max(first, 1) <= start <= first + size - length for start in starts)


class Drifting:
    """The true solution, off by 0.1 % more with each snapshot, times the diffusivity."""

    def __init__(self, dataset):
        self.known = {tuple(one.mu): one for split in dataset.values() for one in split}

    def predict(self, u0, t, mu, inputs):
        one = self.known[tuple(mu)]
        u = one.u[np.searchsorted(one.t, t)]
        np.testing.assert_equal(u[..., 0, :, :, :], u0)
        return u * (1 + 1e-3 * mu[0] * np.arange(t.shape[-1]))[:, None, None, None]


def test_both_tables_for_a_known_error(tmp_path):
    overrides = ["problem.nodes=4", "problem.steps=250", "sampling.points=[3,2,2]", "sampling.extrap=1"]
    generate_dataset(load_config("adr", overrides), tmp_path, "scipy")
    store = DatasetStore(tmp_path)
    metrics = measure(Drifting(hpc_ldm.open_dataset(tmp_path)), store, store.manifest.splits)
    unit = 1e-3 * 0.035  # the mean diffusivity of `train` with `val`, and of `interp`
    for split in ("train", "interp"):
        means = {"train": 50.5, "validation": 113, "extrapolation": 188, "all": 125.5}  # of the snapshots' numbers
        assert metrics["long_term"][split] == pytest.approx({name: unit * mean for name, mean in means.items()})
        by_length = {str(length): unit * (length - 1) / 2 for length in (20, 40, 80)}
        assert metrics["short_term"][split]["extrapolation"] == pytest.approx(by_length)
        assert list(metrics["short_term"][split]["validation"]) == ["20"]
    assert metrics["zero_snapshots"] == {"train": 10, "val": 2, "interp": 2, "extrap": 1}
    assert metrics["trajectories"]["interp"][0]["largest"] == pytest.approx(0.25 * 0.0275)


def test_data_of_another_shape_is_refused(burgers_run, tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(1))
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"shape \(64, 1\).*shape \(32, 1\)"):
        hpc_ldm.evaluate(burgers_run, tmp_path / "data", tmp_path / "report")
