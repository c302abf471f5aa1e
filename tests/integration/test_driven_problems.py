"""Accuracy on unseen signals. At full size, the only setting is a budget of five minutes."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import opinf
import pytest
from forced_problems import driven_burgers, heated_modes, smooth_signal, travelling_source
from scipy.interpolate import make_interp_spline
from support import changed, tiny

import hpc_ldm
from hpc_ldm.evaluation.indicators import relative_error

FULL = {"train": {"minutes": 5.0}}
QUICK = {"model": {"kind": "modal"}, "train": {"steps": 1}}


def at_full_size(*cases):
    return [pytest.param(*case, marks=pytest.mark.acceptance) for case in cases]


def trained(folder, problem, seed, runs, config):
    hpc_ldm.write_dataset(folder / "data", (problem([seed, index]) for index in range(runs)))
    model = hpc_ldm.train(folder / "data", folder / "run", config, device="cpu")
    return lambda one: model.predict(one.u[0], one.t, inputs=one.inputs)


def mean_error(predict, runs):
    return np.ma.concatenate([relative_error(one.u, predict(one)) for one in runs]).mean()


@pytest.mark.parametrize(
    ("seed", "runs", "config"), [(0, 30, QUICK), *at_full_size(*product([1, 2, 3], [100], [FULL]))]
)
def test_a_source_that_two_signals_move(tmp_path, publish, seed, runs, config):
    predict = trained(tmp_path, travelling_source, seed, runs, config)
    error, later = (
        mean_error(predict, [travelling_source([seed, 1000 + index], end) for index in range(runs)]) for end in (10, 20)
    )
    publish("travelling", f"seed {seed}", f"{error:.1e}", f"{later:.1e}")
    assert error < 5e-3 and later < 1e-2


def opinf_models(runs, degree):
    """Yields opinf's quadratic models with inputs, discrete and continuous, as a description and a predictor.

    A continuous one gets the spline of this degree through the inputs' rows.
    """
    basis = opinf.basis.PODBasis(num_vectors=40).fit(np.hstack([one.u[..., 0].T for one in runs]).astype(float))
    operators = opinf.operators
    step = runs[0].t[1]

    def both_ends(one):
        return np.hstack([one.inputs[:-1], one.inputs[1:]]).T

    def stepped(fitted, modes, one):
        return (modes @ fitted.predict(modes.T @ one.u[0, :, 0], len(one.t), both_ends(one))).T[..., None]

    def integrated(fitted, modes, one):
        signal = make_interp_spline(one.t, one.inputs, degree)
        q = fitted.predict(modes.T @ one.u[0, :, 0], one.t, signal, rtol=1e-6, atol=1e-8)
        return (modes @ q).T[..., None] if q.shape[1] == len(one.t) else np.inf * one.u

    for rank, scheme in product((16, 24, 32, 40), ("discrete", "ord2", "ord6")):
        modes = basis.entries[:, :rank]
        states = [modes.T @ one.u[..., 0].T for one in runs]
        if scheme == "discrete":
            kind = opinf.models.DiscreteModel
            parts = [(q[:, :-1], q[:, 1:], both_ends(one)) for q, one in zip(states, runs, strict=True)]
        else:
            kind = opinf.models.ContinuousModel
            parts = [getattr(opinf.ddt, scheme)(q, step, one.inputs.T) for q, one in zip(states, runs, strict=True)]
        sizes = [1 + rank + len(parts[0][2]), rank * (rank + 1) // 2]
        terms = [operators.ConstantOperator(), operators.LinearOperator(), operators.InputOperator()]
        solver = opinf.lstsq.TikhonovSolver(np.ones(sum(sizes)), method="normal")
        model = kind([*terms, operators.QuadraticOperator()], solver)
        model.fit(*map(np.hstack, zip(*parts, strict=True)))
        for ridges in product((1e-6,), (1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 1.0)):
            model.solver.regularizer = np.repeat(ridges, sizes)
            model.refit()
            fitted = kind([term.copy() for term in model.operators])
            yield (rank, scheme, ridges), partial(stepped if scheme == "discrete" else integrated, fitted, modes)


def best_opinf(data, degree):
    validation = list(data["val"])

    def error(candidate):
        first = mean_error(candidate[1], validation[:1])  # A hopeless one is not worth all the runs.
        return np.nan_to_num(mean_error(candidate[1], validation) if first < 0.02 else np.inf, nan=np.inf)

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # Many of the settings diverge.
        description, predict = min(opinf_models(list(data["train"]), degree), key=error)
    print("opinf:", description)
    return predict


@pytest.mark.acceptance
@pytest.mark.parametrize(("seed", "is_smooth"), list(product([1, 2], [False, True])))
def test_a_nonlinear_problem_beats_opinf(tmp_path, publish, seed, is_smooth):
    """If the solver's signal was smooth, both are held to the error of straight lines, and opinf with a spline wins."""
    problem = partial(driven_burgers, is_smooth=is_smooth)
    ours = trained(tmp_path, problem, seed, 100, FULL)
    theirs = [best_opinf(hpc_ldm.open_dataset(tmp_path / "data"), degree) for degree in ((1, 3) if is_smooth else (1,))]
    ratios = []
    for end in (4.0, 8.0):
        unseen = [problem([seed, 1000 + index], end) for index in range(100)]
        errors = [mean_error(predict, unseen) for predict in (ours, *theirs)]
        cells = [f"{error:.1e}" for error in errors] + ([] if is_smooth else [""])
        cells[0] = f"**{cells[0]}: a loss**" if errors[0] > min(errors) else cells[0]
        publish("driven", f"{'smooth' if is_smooth else 'piecewise linear'}, seed {seed}, until {end:g}", *cells)
        ratios.append(errors[0] / errors[1])
    assert max(ratios) < (1.25 if is_smooth else 0.5)


def test_the_convolutional_model_learns_from_its_inputs(tmp_path):
    """Without them, no prediction from a start at zero could be better than 100 % off."""
    config = changed(tiny(200, window=8, batch_size=8, learning_rate=1e-2), model={"widths": [8, 8], "channels": 16})
    t = np.linspace(0, 2, 21)

    def heated(seed):
        random = np.random.default_rng(seed)
        return replace(heated_modes(t, np.stack([smooth_signal(random, 0.5)(t) for _ in range(2)], 1)), mu=np.zeros(0))

    error = mean_error(trained(tmp_path, heated, 0, 20, config), [heated([0, 1000 + index]) for index in range(8)])
    assert error < 0.25
