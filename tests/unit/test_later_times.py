"""What the model knows of time, and validation at later times than the trained ones."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from siblings import stiff_decay, string
from support import assert_same_weights, changed, heat, tiny, trained

import hpc_ldm
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.sweep import load_sweep


def error_of(folder):
    return read_model(folder).record.history[-1].error


def reversed_after(run, count):
    """The snapshots after the first few are the same ones in another order, so every scale stays as it is."""
    return replace(run, u=np.concatenate([run.u[:count], run.u[count:][::-1]]))


def test_held_back_times_give_no_gradients_and_are_validated_on(tmp_path):
    stated = {"time_input": "none", "time_scale": 0.1, "boundary": "zero", "field_scaling": "range"}
    config = changed(tiny(6, hold_back=0.25, validations=1, loss="squared", interpolation=4), model=stated)
    runs = [heat(1.0), heat(2.0)]
    for name, train, val in [
        ("plain", runs, heat(1.5)),
        ("other training", [reversed_after(run, 16) for run in runs], heat(1.5)),
        ("other validation", runs, reversed_after(heat(1.5), 16)),
    ]:
        trained(tmp_path / name, {"train": train, "val": [val]}, config)
    assert_same_weights(tmp_path / "plain", tmp_path / "other training")
    assert error_of(tmp_path / "plain") != error_of(tmp_path / "other validation")
    assert read_model(tmp_path / "plain").record.spec.last_time == 0.75


def test_a_lone_runs_later_times_make_half_of_its_validation_error(tmp_path):
    run = heat(1.0, np.linspace(0, 1, 61))
    run = replace(run, u=run.u - 0.5)  # Its range holds zero, so the error is the plain relative one.
    u = trained(tmp_path, [run], tiny(validations=1)).predict(run.u[0], run.t, run.mu)
    errors = np.log(np.linalg.norm((u - run.u)[..., 0], axis=1) / np.linalg.norm(run.u[..., 0], axis=1))
    assert error_of(tmp_path) == pytest.approx(np.exp((errors[:49:4].mean() + errors[49:].mean()) / 2), rel=1e-4)


@pytest.mark.parametrize(
    ("varied", "stated", "held_back"),
    [
        ("model.time_input='none'", [], 0.2),
        ("model.time_input='none'", ["train.hold_back=0.0"], 0),
        ("train.seed=1", [], None),
    ],
)
def test_a_sweep_over_time_inputs_holds_times_back(tmp_path, varied, stated, held_back):
    (tmp_path / "sweep.toml").write_text(f"[[points]]\n{varied}")
    sweep = load_sweep(str(tmp_path / "sweep.toml"), stated)
    assert sweep.trial_config(sweep.points[0]).train.hold_back == held_back


@pytest.mark.parametrize(("time_input", "stops"), [("transient", True), ("sinusoidal", False)])
def test_a_transient_clock_stops_at_the_last_trained_time(tmp_path, time_input, stops):
    run = heat(1.0)
    model = trained(tmp_path, {"train": [run]}, changed(tiny(), model={"time_input": time_input}))
    early, late, later = (model.latent(run.u[0], start + np.array([0, 0.25]), run.mu) for start in (0, 1, 7))
    assert np.allclose(late, later, atol=1e-5) == stops and not np.allclose(early, late, atol=1e-3)


def test_the_steps_of_a_fast_start_solve_its_vector_field(tmp_path):
    runs = stiff_decay(1e4)
    run = runs[0]
    surrogate = trained(tmp_path, {"train": runs}, tiny(substeps=16))
    dynamics = surrogate._model.dynamics
    z = surrogate.latent(run.u[0], run.t, run.mu)

    def slope(s, state):
        state = torch.tensor(state, dtype=torch.float32).view(1, *z.shape[1:])
        return (
            dynamics.vector_field(state, torch.tensor([s]).double(), Conditions(torch.tensor([run.mu]).double()))
            .numpy()
            .ravel()
        )

    s = dynamics.latent_time(run.t)
    exact = solve_ivp(slope, s[[0, -1]], z[0].ravel(), t_eval=s, rtol=1e-6, atol=1e-7, first_step=s[1] / 10).y.T
    assert np.abs(z[5] - z[0]).max() > 0.05  # The state moves within the first hundred-thousandth of the time.
    np.testing.assert_allclose(z.reshape(exact.shape), exact, atol=5e-3)


def test_the_encoder_of_a_wave_is_given_its_velocity(tmp_path):
    hpc_ldm.write_dataset(tmp_path, {"train": string(with_velocity=True, count=2)})
    training_set = TrainingSet(DatasetStore(tmp_path), 1)
    places = np.arange(len(training_set.t), dtype=float)
    slopes = training_set.slopes_at(places)[..., 0]
    np.testing.assert_allclose(slopes, training_set.u[..., 1], atol=2e-3 * np.abs(slopes).max())
    assert not slopes[training_set.starts].any()
