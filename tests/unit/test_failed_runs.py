"""Runs that end in NaN, and runs that blow up and stay finite."""

from dataclasses import replace
from pathlib import Path

import formats
import numpy as np
import pytest
from formats import AT_NODES, save
from hypothesis import given
from hypothesis import strategies as st
from support import heat, tiny

import hpc_ldm
from hpc_ldm.data.outliers import find_outliers
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.validation import Errors, Validator

pytestmark = pytest.mark.usefixtures("here")
MU = np.linspace(0.5, 2, 8)[:, None]
T = heat(1).t
SOUND = np.float32([heat(mu).u for (mu,) in MU])


def arguments(u):
    files = (save(Path(f"{name}.npy"), a=values) for name, values in (("u", u), ("mu", MU), ("t", T)))
    return next(files), "--params", next(files), "--times", next(files), "--axes", "trajectory time x field"


@pytest.fixture
def failing():
    u = SOUND.copy()
    u[0, 9:] = np.nan
    u[3, 1, 7] = np.inf
    u[6, 12:17] *= 100.0 ** np.arange(1, 6)[:, None, None]
    u[6, 17:] = np.nan
    return u


def test_the_refusal_lists_every_failed_run(refused, failing):
    log = refused(*arguments(failing))
    places = ["0 is nan at time 9, x 0", "3 is inf at time 1, x 7", "6 is nan at time 17"]
    assert [f"u.npy, trajectory {place}" in log for place in places] == [True] * 3
    assert "3 of 8" in log and "--failed trim" in log and "--failed skip" in log


def test_skip_leaves_them_out_with_their_parameters(imported, failing):
    kept = [1, 2, 4, 5, 7]
    imported(*arguments(failing), "--failed", "skip", u=SOUND[kept], mu=MU[kept], t=T)
    assert imported.log.count("The run is left out") == 3


def test_trim_keeps_what_comes_before_the_blow_up(imported, failing):
    u = [SOUND[0, :9], *SOUND[[1, 2, 4, 5]], SOUND[6, :12], SOUND[7]]
    imported(*arguments(failing), "--failed", "trim", u=u, mu=np.delete(MU, 3, 0), t=T)
    assert "outlying" not in imported.log


def test_a_lone_run_is_trimmed_by_its_own_measure(imported, failing):
    imported(save(Path("u.npy"), u=failing[6]), "--axes", "time x field", "--failed", "trim", u=[SOUND[6, :12]])


@pytest.mark.parametrize("flags", [(), ("--failed", "trim"), ("--failed", "skip")])
def test_no_flag_is_offered_if_every_run_starts_with_nan(refused, flags):
    u = SOUND.copy()
    u[:, 0, 4] = np.nan
    log = refused(*arguments(u), *flags)
    assert "8 of 8" in log and "--failed" not in log


def test_the_file_of_the_failed_field_or_step_is_named(refused, failing):
    fields = (f"{name}={save(Path(f'{name}.npy'), u=u[..., 0])}" for name, u in (("p", SOUND), ("q", failing)))
    assert "q.npy, trajectory 0 is nan" in refused(*fields, "--axes", "trajectory time x")
    u = AT_NODES[0].copy()
    u[2, 5] = np.nan
    formats.pvd(Path("run.pvd"), u)
    assert "run_2.vtu is nan at time 2, node 5" in refused("run.pvd")


def test_a_run_that_drops_to_zero_is_named_and_can_be_trimmed(cli, imported):
    u = SOUND.copy()
    u[2, 15:] = 0
    u[5] *= np.float32(1e-3 ** np.arange(21))[:, None, None]  # This one fades to zero.
    code, _, log = cli("import", "--snapshots", *arguments(u), "--out", "whole")
    assert (code, log.count("--failed trim"), "trajectory 2 is 0 everywhere from time 15 on" in log) == (0, 1, True)
    imported(*arguments(u), "--failed", "trim", u=[*u[:2], u[2, :15], *u[3:]])


@given(st.integers(3, 60), st.integers(0, 999), st.floats(-1e6, 1e6), st.floats(3, 30), st.sampled_from([-1, 1]))
def test_only_the_blown_up_runs_are_outliers(count, seed, offset, decades, sign):
    random = np.random.default_rng(seed)
    ranges = offset + np.array([-1, 1])[:, None] * random.uniform(1, 3, (count, 2, 2))
    assert find_outliers(ranges) == []
    blown = np.sort(random.permutation(count)[: random.integers(1, count // 3 + 1)])
    ranges[blown, max(sign, 0), 1] += sign * 10**decades * random.uniform(1, 1e3, len(blown))
    assert [(outlier.index, outlier.field) for outlier in find_outliers(ranges)] == [(index, 1) for index in blown]


def test_a_wide_family_or_a_rare_field_has_no_outlier():
    sizes = np.stack([np.geomspace(1e-6, 1e6, 30), np.r_[np.zeros(28), 1, 2]], -1)
    assert find_outliers(np.stack([0 * sizes, sizes], 1)) == []


def blown_up(one, factor=1e6):
    return replace(one, u=one.u * np.where(one.t > 0.5, factor, 1)[:, None, None])


def test_import_names_an_outlying_run(imported):
    u = SOUND.copy()
    u[5] = blown_up(heat(1)).u
    imported(*arguments(u), u=u)
    assert imported.log.count("outlying run") == 1 and "u.npy, trajectory 5 (mu = 1.57143): u reaches" in imported.log


def trained(name, train, val, **settings):
    hpc_ldm.write_dataset(f"{name}/data", {"train": train, "val": val})
    hpc_ldm.train(f"{name}/data", name, tiny(6, **settings), device="cpu")
    return read_model(name)


def test_a_blown_up_run_changes_no_bit_of_the_model(cli, caplog):
    runs = [heat(mu) for (mu,) in MU]
    clean = trained("clean", runs, [heat(1.1)])
    found = trained("found", [*runs, blown_up(heat(3))], [heat(1.1)])
    assert "trajectory 8 (mu = 3): u reaches" in caplog.text and "It is left out of training" in caplog.text
    assert found.record.spec == clean.record.spec
    np.testing.assert_equal(*({name: w.numpy() for name, w in model.weights.items()} for model in (found, clean)))
    assert "the outlying trajectories 8" in cli("info", "found")[1]

    Path("found/model.safetensors").unlink()
    Path("found/checkpoints/step-000000006.safetensors").unlink()
    hpc_ldm.train("found/data", "found", device="cpu")
    assert read_model("found").record.best().error == clean.record.best().error


@pytest.mark.parametrize(
    ("factors", "settings"),
    [([1e6], {"outlier_factor": 0}), ([1e30] * 3, {"outlier_factor": 0}), ([5, 40, 300, 2e3, 1e4], {})],
)
def test_runs_that_are_kept_do_not_flatter_the_validation_error(factors, settings):
    one = heat(1.1)
    runs = [*(heat(mu) for (mu,) in MU), *(blown_up(heat(1), factor) for factor in factors)]
    record = trained("run", runs, [one], **settings).record
    u = hpc_ldm.load("run").predict(one.u[0], one.t, one.mu)
    error = np.mean(np.linalg.norm(u - one.u, axis=1) / np.linalg.norm(one.u, axis=1))
    assert record.left_out == ()
    assert error <= record.best().error < 3 * error  # It measures from the range's end, and so is the stricter.


@pytest.mark.parametrize("one", [blown_up(heat(1.1)), replace(heat(1.1), u=2e38 * heat(1.1).u)])
def test_an_outlier_in_val_is_named_and_counts_for_no_more_than_itself(caplog, one):
    record = trained("run", [heat(mu) for (mu,) in MU], [one]).record
    assert "It is in `val`" in caplog.text and 10 / 21 < record.best().error <= 1


def test_a_validation_that_is_not_finite_is_the_worst_and_training_goes_on(monkeypatch, caplog):
    errors = iter([np.nan, 0.3, np.inf, 0.4, np.nan, np.nan])
    monkeypatch.setattr(Validator, "errors", lambda *_: Errors(*[next(errors)] * 3))
    record = trained("run", [heat(1), heat(2)], [heat(1.5)], validations=6).record
    assert [entry.error for entry in record.history] == [np.inf, 0.3, np.inf, 0.4, np.inf, np.inf]
    assert record.best().step == 2 and "counts as the worst" in caplog.text


def test_a_run_with_no_finite_validation_leaves_no_model(monkeypatch):
    monkeypatch.setattr(Validator, "errors", lambda *_: Errors(*[np.nan] * 3))
    with pytest.raises(hpc_ldm.HpcLdmError, match="every validation error is NaN"):
        trained("run", [heat(1), heat(2)], [heat(1.5)])
    assert not list(Path("run").glob("*.safetensors"))


def test_validation_on_the_training_runs_is_called_that(cli, caplog):
    hpc_ldm.write_dataset("data", [heat(1), heat(2)])
    hpc_ldm.train("data", "run", tiny(), device="cpu")
    assert "the validation error is that of the training runs themselves" in caplog.text
    assert "on the training runs" in cli("info", "run")[1]
