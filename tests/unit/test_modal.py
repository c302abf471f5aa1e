"""The modal model with stated settings, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from siblings import X, linear_system, linear_systems, pulse, rod, stiff_decay, string, van_der_pol
from support import assert_same_weights, batch_of, changed, decaying_waves, modal, stopped_copy, trained, trainer_of

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.gaussian_process import GaussianProcess
from hpc_ldm.model.kinds import possible_kinds
from hpc_ldm.model.modal.conversion import exact_conversion, quick_conversion
from hpc_ldm.model.modal.rules import equations
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.training.loss import WindowLoss

pytestmark = pytest.mark.filterwarnings("ignore:.*which the model was trained on")
T = np.linspace(0, 4, 41)
LINEAR = {"parameter_scales": ["linear", "linear"]}


def error_on(model, one):
    return relative_error(one.u, model.predict(one.u[0], one.t, one.mu)).max()


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("linear"), linear_systems(8, T), modal(**LINEAR))


def test_a_linear_system_is_followed_from_any_state_to_any_time(linear):
    t = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 12, 30))]
    assert error_on(linear, linear_system([2.4, 1.1], t, start=(-20, 30, 40))) < 1e-4


def test_its_derivative_in_a_parameter_is_the_exact_solutions(linear):
    mu = torch.tensor([2.4, 1.1], dtype=torch.float64, requires_grad=True)
    linear.predict(linear_system([2.4, 1.1], T).u[0], T, mu)[-1, 10, 0].backward()
    ends = [[linear_system(np.add([2.4, 1.1], step), T).u[-1, 10, 0] for step in (h, -h)] for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(mu.grad, -np.diff(ends)[:, 0] / 2e-5, rtol=1e-3)


def test_a_growing_solution_is_held_within_three_times_the_trained_size(tmp_path):
    runs = [
        hpc_ldm.Trajectory(t=T, mu=[], u=np.exp(0.5 * T)[:, None, None] * np.sin(3 * X)[:, None] * a) for a in (1, 2, 3)
    ]
    model = trained(tmp_path, {"train": runs}, modal(modes=1))
    for u0 in (runs[0].u[0], torch.tensor(runs[0].u[0])):
        u = np.asarray(model.predict(u0, [0, 5, 1000]))
        np.testing.assert_allclose(u[1:], [np.exp(2.5) * runs[0].u[0], 3 * runs[2].u[-1]], rtol=1e-3, atol=1e-4)


def test_a_cubic_term_holds_a_limit_cycle(tmp_path):
    runs = [van_der_pol(damping, np.linspace(0, 15, 151)) for damping in np.linspace(0.5, 1.5, 5)]
    regression = {"nonlinear_parameter_degree": 1, "corrections": 2}
    model = trained(tmp_path, runs, modal(modes=2, degree=3, regression=regression, parameter_scales=["linear"]))
    assert error_on(model, van_der_pol(0.9, np.linspace(0, 60, 77))) < 1e-3


def test_neurons_fit_what_a_linear_term_cannot(tmp_path):
    run = van_der_pol(1, np.linspace(0, 20, 201))
    models = (
        trained(
            tmp_path / str(count),
            {"train": [run]},
            modal(modes=2, neurons=count, regression={"nonlinear_ridge": 1e-10}),
        )
        for count in (0, 64)
    )
    without, with_neurons = (error_on(model, run) for model in models)
    assert with_neurons < 1e-2 < 0.3 < without


def test_a_wave_is_followed_without_its_velocity(tmp_path):
    *runs, last = string(count=7)
    config = modal(
        modes=6, substeps=8, second_order=True, regression={"parameter_degree": 2}, parameter_scales=["linear"]
    )
    assert error_on(trained(tmp_path, runs, config), last) < 1e-3


def test_a_parameter_that_is_left_out_has_no_say(tmp_path):
    runs = linear_systems(8, T)
    model = trained(tmp_path, runs, modal(regression={"left_out": ["mu2"]}, **LINEAR))
    plain, first, second = (model.predict(runs[0].u[0], T, runs[0].mu + step) for step in ([0, 0], [0.1, 0], [0, 0.1]))
    assert np.array_equal(plain, second) and not np.allclose(plain, first, atol=1e-3)
    assert load_config(tmp_path / "config.toml").model.regression.left_out == ("mu2",)
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"leaves out 'w', but the parameters are \['mu1', 'mu2'\]"):
        trained(tmp_path / "other", runs, modal(regression={"left_out": ["w"]}, **LINEAR))


def test_corrections_take_a_crude_rules_error_off(tmp_path):
    runs = stiff_decay(30)
    configs = (modal(modes=2, regression={"rule": "trapezoid", "corrections": count}) for count in (0, 12))
    errors = [
        error_on(trained(tmp_path / str(i), {"train": runs}, config), runs[1]) for i, config in enumerate(configs)
    ]
    assert errors[1] < 1e-4 < 1e-3 < errors[0]


def test_a_periodic_forcing_goes_on(tmp_path):
    def runs(count, end, seed):
        return rod(lambda t: np.sin(6 * t), count, 20 * end + 1, end, start=1, seed=seed)

    config = modal(modes=12, time_input="periodic", period=np.pi / 3, regression={"ridge": 1e-12}, **LINEAR)
    assert error_on(trained(tmp_path, runs(8, 3, 0), config), runs(1, 5, 5)[0]) < 1e-2


@pytest.mark.parametrize("period", [None, 0.7])
def test_a_transient_forcing_is_followed_and_then_stays_or_repeats(tmp_path, period):
    *runs, one = rod(pulse, 9, start=1)
    config = modal(modes=12, time_input="transient", period=period, regression={"intervals": 40}, **LINEAR)
    model = trained(tmp_path, runs, config)
    assert error_on(model, one) < 1e-2
    inside, later, much_later = (model.predict(one.u[0], [t, t + 0.5], one.mu) for t in (1, 3.2, 10.2))
    np.testing.assert_allclose(later, much_later, atol=1e-4)
    assert np.abs(inside - later).max() > 0.1


def test_a_closure_carries_a_source_to_a_new_place(tmp_path):
    runs = rod(lambda t: 1, count=24, times=31, moves=True)
    runs = [one for one in runs if abs(one.mu[1] - 0.5) < 0.15]
    middle = sorted(runs, key=lambda one: abs(one.mu[1] - 0.5))[0]
    data = {"train": [one for one in runs if one is not middle]}
    configs = (modal(modes=14, regression={"closure": n, "ridge": 1e-8}, **LINEAR) for n in (0, len(runs) - 1))
    errors = [error_on(trained(tmp_path / str(i), data, config), middle) for i, config in enumerate(configs)]
    assert errors[1] < errors[0] / 10


@given(st.integers(0, 99), st.sampled_from([0.0, 1.0]))
def test_a_converted_flow_takes_the_discrete_models_steps(seed, theta):
    step = np.random.default_rng(seed).normal(0, 0.1, (4, 4))
    discrete = np.linalg.solve(np.eye(4) - theta * step, np.eye(4) + (1 - theta) * step)
    np.testing.assert_allclose(expm(step @ exact_conversion(step, theta)), discrete, atol=1e-10)
    np.testing.assert_allclose(
        expm(step @ quick_conversion(torch.tensor(step[None]), theta)[0].numpy()), discrete, atol=1e-3
    )


@given(st.integers(0, 99), st.integers(1, 4), st.booleans())
def test_the_polynomial_rule_is_exact_for_polynomials_on_uneven_times(seed, span, second_order):
    random = np.random.default_rng(seed)
    s = np.r_[0, random.uniform(0.05, 0.1, 12).cumsum()]
    z = np.polynomial.Polynomial([1, 0, *random.normal(size=7)])  # It starts at rest.
    rule = equations(s, "polynomial", span, second_order)
    np.testing.assert_allclose(
        rule.differences @ z(s), rule.integrals @ z.deriv(2 if second_order else 1)(s), atol=1e-9
    )


def test_the_process_finds_a_logarithm_and_a_parameter_that_does_nothing():
    mu = np.exp(np.random.default_rng(0).uniform(-3, 3, (60, 2)))
    values = np.stack([np.sin(np.log(mu[:, 0])), np.log(mu[:, 0]) ** 2], 1)
    process = GaussianProcess(40, 2, 2)
    patterns = process.fit(mu[:40], values[:40])
    assert np.abs(process(torch.tensor(mu[40:])).numpy() @ patterns - values[40:]).mean() < 1e-3


KINDS_OF_MODEL = {
    "implicit": {"degree": 3, "neurons": 3, "regression": {"rule": "backward_euler", "nonlinear_parameter_degree": 1}},
    "second order": {"second_order": True, "conserved": True, "parameter_scales": ["log", "sqrt"]},
    "forced": {"time_input": "transient", "nonnegative": [True, False]},
}


@pytest.fixture(scope="module", params=KINDS_OF_MODEL)
def two_fields(request, tmp_path_factory):
    """A brief run whose fields differ in size, and which its three modes do not hold."""
    folder = tmp_path_factory.mktemp("modal")
    runs = [replace(one, u=np.concatenate([one.u**2, 50 + one.u[:, ::-1]], -1)) for one in linear_systems(7, T[:15])]
    settings = KINDS_OF_MODEL[request.param]
    regression = {"ridge": 1e-4, "nonlinear_ridge": 1e-2} | settings.get("regression", {})
    config = modal(steps=6, **settings | {"regression": regression})
    trained(folder, runs, config)
    return folder, config, runs[0]


def test_arrays_tensors_batches_and_back_ends_give_one_answer(two_fields):
    folder, _, one = two_fields
    t = np.array([0.13, 0.2, 0.655, 0.73, 2.1])
    model = hpc_ldm.load(folder, backend="cpu")
    expected = hpc_ldm.load(folder, backend="reference").predict(one.u[1], t, one.mu)
    answers = [model.predict(*query) for query in ((one.u[1], t, one.mu), (torch.tensor(one.u[1]), t, one.mu))]
    for answer in (*answers, model.predict(one.u[:2], t, one.mu)[1]):
        np.testing.assert_allclose(answer, expected, rtol=1e-5, atol=1e-5)
    assert answers[0].dtype == expected.dtype and model.latent(one.u[1], t, one.mu).shape[:2] == (5, 1)


def test_a_plain_query_is_checked_and_warns_like_any_other(linear):
    u0 = linear_system([2.4, 1.1], T).u[0]
    with pytest.warns(UserWarning, match="t leaves") as caught:
        linear.predict(u0, [0, 9], [2.4, 1.1])
    assert [warning.filename for warning in caught] == [__file__]
    for query, message in (((u0, [0, 0], [2, 1]), "does not increase"), ((u0, [0, 1e12], [2, 1]), "steps of at most")):
        with pytest.raises(hpc_ldm.HpcLdmError, match=message):
            linear.predict(*query)
    with pytest.raises(hpc_ldm.HpcLdmError, match="not finite"):
        linear.predict(u0, [0, 1], [1e200, 1])
    with pytest.raises(hpc_ldm.HpcLdmError, match="covers only the convolutional"):
        linear._model.dynamics.backend_in_use("triton")


@pytest.mark.parametrize("loss", ["relative", "squared"])
def test_the_loss_on_coordinates_is_the_loss_on_the_mesh(two_fields, loss):
    folder, config, _ = two_fields
    config = changed(config, train={"loss": loss, "consistency": 0.0, "curvature": 0.0, "noise": 0.0})
    trainer = trainer_of(folder / "data", config, "cpu", torch.device("cpu"))
    on_the_mesh = WindowLoss(trainer.model, trainer.training_set, trainer.settings, trainer.context)
    windows = draw_windows(trainer.training_set, trainer.settings, 3, with_slopes="second_order" in config["model"])
    assert trainer.gradient(3)[0]["rollout"] == pytest.approx(
        on_the_mesh(batch_of(windows))["rollout"].item(), rel=1e-3
    )


def test_a_step_reads_no_snapshot(two_fields):
    folder, config, _ = two_fields
    trainer = trainer_of(folder / "data", config, "cpu", torch.device("cpu"))
    trainer.training_set.u = None
    assert np.isfinite(trainer.step(0)["loss"])


def test_resuming_streaming_and_the_saved_config_give_the_same_model(two_fields, tmp_path):
    folder, config, _ = two_fields
    for run, settings in (
        (stopped_copy(folder, tmp_path / "stopped"), config),
        (tmp_path / "streamed", changed(config, train={"memory": 1e-7})),
        (tmp_path / "again", folder / "config.toml"),
    ):
        hpc_ldm.train(folder / "data", run, settings, device="cpu")
        assert_same_weights(folder, run)


def test_the_loop_refines_a_fit_and_keeps_one_that_it_cannot(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", linear_systems(8, T))
    crude = modal(steps=150, regression={"rule": "trapezoid"}, **LINEAR)
    for name, rate in (("refined", 2e-2), ("spoilt", 1e4)):
        hpc_ldm.train(tmp_path / "data", tmp_path / name, changed(crude, train={"learning_rate": rate}), device="cpu")
    refined, spoilt = (read_model(tmp_path / name).record for name in ("refined", "spoilt"))
    assert refined.best().error < refined.history[0].error / 2 and spoilt.best().step == 0


@pytest.mark.parametrize(
    ("config", "kinds"),
    [
        (None, ["conv", "modal"]),
        ({"model": {"time_input": "none", "scheme": "rk4"}}, ["conv", "modal"]),
        ({"model": {"cell_averages": True}}, ["conv"]),
        ({"model": {"modes": 4}}, ["conv"]),
        ({"model": {"modes": 4, "degree": 2}}, ["modal"]),
        ("burgers-quick", ["conv"]),
        ({"base": "adr", "model": {"kind": "modal"}}, ["modal"]),
    ],
)
def test_the_settings_that_choose_a_kind(config, kinds):
    assert possible_kinds(load_config(config).model) == kinds


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"modes": 0}, "no state"),
        ({"regression": {"closure": 9}}, "Lower it to 3"),
        ({"regression": {"rule": "forward_euler"}, "second_order": True}, "not for model.second_order"),
        ({"regression": {"rigde": 1.0}}, "rigde is not a setting"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, settings, message):
    with pytest.raises(hpc_ldm.HpcLdmError, match=message):
        trained(tmp_path, {"train": list(decaying_waves(3))}, modal(**settings))
