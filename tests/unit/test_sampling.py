"""Designs and logarithmic ranges."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc
from support import SMALL_ADR, changed

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.sampling import parameter_sets


def sets_of(**sampling):
    return parameter_sets(load_config({"sampling": sampling}).sampling)


def design(sets):
    return np.concatenate([sets["train"], sets["val"]])


@pytest.mark.parametrize("name", ["sobol", "latin-hypercube"])
@given(seed=st.integers(0, 10**6), logarithmic=st.lists(st.booleans(), min_size=1, max_size=12))
def test_a_design_has_one_point_in_each_stratum_and_trains_on_the_ends(name, seed, logarithmic):
    count = len(logarithmic)
    scales = ["log" if one else "linear" for one in logarithmic]
    sets = sets_of(design=name, count=32, low=[0.003] * count, high=[70.0] * count, scales=scales, seed=seed)
    shares = np.where(logarithmic, np.log(design(sets) / 0.003) / np.log(70 / 0.003), (design(sets) - 0.003) / 69.997)
    assert (np.sort(np.minimum(31, 32 * shares).astype(int), 0) == np.arange(32)[:, None]).all()
    assert (sets["train"].min(0).tolist(), sets["train"].max(0).tolist()) == ([0.003] * count, [70.0] * count)
    assert len(sets["interp"]) == 7 and ((sets["interp"] > 0.003) & (sets["interp"] < 70)).all()
    assert not np.isin(sets["interp"], design(sets)).any()


def test_sobol_points_are_more_even_than_a_latin_hypercubes():
    box = {"count": 256, "low": [0.0] * 6, "high": [1.0] * 6}
    sobol, latin = (qmc.discrepancy(design(sets_of(design=name, **box))) for name in ("sobol", "latin-hypercube"))
    assert sobol < latin / 2


def test_a_logarithmic_grid_is_geometric_in_every_split():
    sets = sets_of(low=[1e-3], high=[10.0], points=[5], scales=["log"], outer_high=[1000.0], extrap=2)
    assert np.sort(design(sets)[:, 0]) == pytest.approx([1e-3, 1e-2, 0.1, 1, 10])
    assert sets["interp"][:, 0] == pytest.approx(10 ** np.array([-2.5, -1.5, -0.5, 0.5]))
    assert sets["extrap"][:, 0] == pytest.approx([100, 1000])


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        ({"design": "sobol"}, "needs low, high and count"),
        ({"count": 8}, "A grid takes points"),
        ({"scales": ["log"]}, "an entry for each of the 3"),
        ({"scales": ["log"] * 3, "outer_low": [0.01, 0.0, 0.3]}, "positive low and outer_low"),
        ({"design": "sobol", "count": 8, "interp": 10**9}, "sampling.interp asks for more"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused(tmp_path, sampling, message):
    with pytest.raises(hpc_ldm.HpcLdmError, match=message):
        hpc_ldm.generate(changed(SMALL_ADR, sampling=sampling), tmp_path / "data")


def test_a_design_takes_the_place_of_a_presets_grid_and_another_is_another_dataset(tmp_path):
    config = changed(SMALL_ADR, sampling={"design": "sobol", "count": 10})
    data = hpc_ldm.generate(config, tmp_path)
    assert {name: len(split) for name, split in data.items()} == {"train": 8, "val": 2, "interp": 2, "extrap": 1}
    with pytest.raises(hpc_ldm.HpcLdmError, match="design was sobol"):
        hpc_ldm.generate(changed(config, sampling={"design": "latin-hypercube"}), tmp_path)
