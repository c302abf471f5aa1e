"""Fields and parameters are matched by name wherever a model meets data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from formats import save
from hypothesis import given
from hypothesis import strategies as st
from support import decaying_waves

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.data.names import order_by_name
from hpc_ldm.evaluation import evaluate as evaluation

pytestmark = pytest.mark.usefixtures("here")


@given(st.permutations(["nu", "Re", "alpha", "x"]), st.sampled_from([str, str.upper]))
def test_any_order_is_undone(found, spelling):
    wanted = ["alpha", "nu", "x", "Re"]
    assert [found[i] for i in order_by_name("parameters", wanted, list(map(spelling, found)), "data")] == wanted


def test_names_that_cannot_be_matched_are_refused_or_warned_of(caplog):
    assert order_by_name("fields", ["p", "P"], ["P", "p"], "data") == [1, 0]
    assert order_by_name("parameters", ["nu"], ["mu"], "data") == [0] and not caplog.text
    assert order_by_name("fields", ["a", "b"], ["u1", "u2"], "data") == [0, 1] and "in that order" in caplog.text
    with pytest.raises(HpcLdmError, match=r"data has the fields \['b', 'c'\], but the model takes \['a', 'b'\]"):
        order_by_name("fields", ["a", "b"], ["b", "c"], "data")


def test_evaluate_scores_swapped_columns_alike(pair_run, monkeypatch):
    monkeypatch.setattr(evaluation, "render_page", lambda *_: "")
    swapped = {
        name: [replace(one, mu=one.mu[::-1], u=one.u[..., ::-1]) for one in split]
        for name, split in hpc_ldm.open_dataset(pair_run / "data").items()
    }
    hpc_ldm.write_dataset("data", swapped, fields=["salt", "heat"], parameters=["alpha", "nu"])
    found = hpc_ldm.evaluate(pair_run, "data", "found")
    expected = hpc_ldm.evaluate(pair_run, pair_run / "data", "expected")
    assert list(found["fields"]["val"]) == ["heat", "salt"]
    for key in ("fields", "breakdown"):
        assert found[key]["val"] == expected[key]["val"]


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_predict_reads_the_names_beside_an_array(cli, pair_run, suffix):
    one = hpc_ldm.open_dataset(pair_run / "data")["train"][0]
    names = {"fields": np.array([b"salt", b"heat"]), "parameters": np.array([b"alpha", b"nu"])}
    save(path := Path("in" + suffix), u=one.u[0, :, ::-1], mu=one.mu[None, ::-1], **names)
    flags = ("--initial", f"{path}:u", "--params", f"{path}:mu", "--times", 0, 1)
    assert cli("predict", pair_run, *flags, "--out", "u.npz")[0] == 0
    np.testing.assert_array_equal(np.load("u.npz")["u"][0], hpc_ldm.load(pair_run).predict(one.u[0], [0, 1], one.mu))


def test_a_presets_scales_are_not_given_to_other_parameters():
    names = hpc_ldm.load("adr")._model.spec.parameters
    hpc_ldm.write_dataset("data", decaying_waves(3, (32, 32), parameters=3), parameters=[p.name for p in names[::-1]])
    with pytest.raises(HpcLdmError, match=r"""--set 'model\.parameter_scales=\["y", "x", """):
        hpc_ldm.train("data", "run", "adr-quick")
