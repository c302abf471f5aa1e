"""Predictions keep the sign and the integral that all the training data has."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay
from support import changed, tiny

import hpc_ldm
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.splits import HoldOut
from hpc_ldm.data.writer import Labels, store_dataset
from hpc_ldm.model.storage.model_file import read_model

T = np.linspace(0, 1, 9)
X = np.linspace(0, 1, 24)
TRAPEZOID = np.r_[0.5, np.ones(22), 0.5]


def runs_conserving(weights, x=X):
    """The first field is positive and conserved, the second only conserved, and the third neither."""

    def run(c):
        moving = np.exp(-(((x - c * T[:, None]) / 0.1) ** 2))
        means = (moving @ weights / weights.sum())[:, None]
        return hpc_ldm.Trajectory(
            t=T, mu=[c], u=np.stack([c * moving / means, moving - means + 0.01, moving - 0.5], -1)
        )

    return [run(c) for c in (0.5, 0.7, 0.9)]


def trained(folder, runs, geometry=None, **model):
    store_dataset(folder / "data", {"train": runs}, Labels(geometry or Geometry()), HoldOut(0, 0, 0))
    surrogate = hpc_ldm.train(folder / "data", folder, changed(tiny(), model=model), device="cpu")
    return surrogate, read_model(folder).record.spec.settings


def triangles():
    points = np.random.default_rng(0).random((60, 2))
    cells = Delaunay(points).simplices
    (a, b), (c, d) = ((points[cells[:, corner]] - points[cells[:, 0]]).T for corner in (1, 2))
    weights = np.zeros(60)
    np.add.at(weights, cells, abs(a * d - b * c)[:, None])
    return weights, points[:, 0], Geometry(points, cells)


@pytest.mark.parametrize(
    ("weights", "x", "geometry"),
    [
        (np.ones(24), X, None),
        (TRAPEZOID, X, None),
        (np.trapezoid(np.eye(24), X**2), X**2, Geometry(X[:, None] ** 2)),
        triangles(),
    ],
    ids=["cells", "nodes", "stretched", "triangles"],
)
def test_an_untrained_model_keeps_each_fields_sign_and_integral(tmp_path, weights, x, geometry):
    runs = runs_conserving(weights, x)
    model, found = trained(tmp_path, runs, geometry)
    assert (found.nonnegative, found.conserved) == ([True, False, False], [True, True, False])
    u0 = np.stack([run.u[0] for run in runs]) * [[[1]], [[3]], [[0.2]]]
    u = model.predict(u0, np.linspace(0, 3, 7), [[0.5], [0.6], [0.9]])
    drift = np.abs(weights @ (u - u0[:, None]) / weights.sum()).max((0, 1))
    assert drift[0] < 1e-5 and drift[1] < 1e-6 and drift[2] > 1e-3
    assert u[..., 0].min() >= 0 > u[..., 2].min()


def test_one_late_snapshot_of_the_last_run_is_enough_to_deny_both(tmp_path):
    *others, last = runs_conserving(TRAPEZOID)
    u = last.u.copy()
    u[-1, 0, 0] = -0.05
    found = trained(tmp_path, [*others, replace(last, u=u)])[1]
    assert (found.nonnegative, found.conserved) == (False, [False, True, False])


def test_a_setting_denies_or_states_each(tmp_path, caplog):
    runs = runs_conserving(TRAPEZOID)
    run = runs[0]
    model, _ = trained(tmp_path, runs, nonnegative=[False, False, True], conserved=False)
    u = model.predict(abs(run.u[0]), T, run.mu)
    assert u[..., 0].min() < 0 == u[..., 2].min() and abs(TRAPEZOID @ (u - run.u[0])[-1, :, 0]) > 0.01
    assert "model.nonnegative is obeyed, but the training data does not show it of u3" in caplog.text
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"model\.conserved has 2 entries, but the dataset has 3 fields"):
        trained(tmp_path / "short", runs, conserved=[True, False])


def test_a_negative_initial_state_of_a_field_that_is_held_positive_warns(tmp_path):
    runs = runs_conserving(TRAPEZOID)
    run = runs[0]
    with pytest.warns(UserWarning, match="u0 has negative values of u1|initial state is unlike") as caught:
        u = trained(tmp_path, runs)[0].predict(-run.u[0], T, run.mu)
    assert len(caught) == 2 and "negative values of u1" in str(caught[1].message) and not u[..., 0].any()


def test_the_integral_is_differentiable_in_the_initial_state_and_blind_to_the_parameter(tmp_path):
    runs = runs_conserving(TRAPEZOID)
    run = runs[0]
    u0, mu = (torch.tensor(values, dtype=torch.float32, requires_grad=True) for values in (run.u[0], run.mu))
    u = trained(tmp_path, runs)[0].predict(u0, T, mu)
    (torch.tensor(TRAPEZOID).float() @ u[-1, :, :2]).sum().backward()
    np.testing.assert_allclose(u0.grad, np.outer(TRAPEZOID, [1, 1, 0]), atol=1e-4)
    assert abs(mu.grad) < 1e-4


def test_the_report_shows_the_drift_with_and_without_the_constraint(tmp_path):
    trained(tmp_path, runs_conserving(TRAPEZOID))
    field = hpc_ldm.evaluate(tmp_path, tmp_path / "data", tmp_path / "report")["drift"]["train"]["u1"]
    assert field["conserved"] and field["data"]["drift"] < 1e-6 and field["surrogate"]["drift"] < 1e-5
    assert field["decoder"]["drift"] > 1e-2 and field["decoder"]["lowest"] < 0 <= field["surrogate"]["lowest"]
    assert f"{field['decoder']['drift']:.2e}" in (tmp_path / "report/index.html").read_text()
