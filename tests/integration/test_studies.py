"""The paper's studies and the baselines, against values that are worked out another way."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import decaying_waves, tiny

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.evaluation import evaluate
from hpc_ldm.evaluation.baselines.interpolation import PodInterpolation, _radial_basis
from hpc_ldm.evaluation.baselines.paths import TrainingPaths
from hpc_ldm.evaluation.baselines.projection import PodProjection
from hpc_ldm.evaluation.continuity import time_continuity
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.paper import paper_errors
from hpc_ldm.evaluation.report import page
from hpc_ldm.evaluation.report.text_tables import error_tables, notes
from hpc_ldm.fom.plan import Plan
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.tableau import TABLEAUX


@pytest.fixture(scope="module")
def report(burgers_run, burgers_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return hpc_ldm.evaluate(burgers_run, burgers_data, folder), folder


@pytest.fixture
def numpy_model(burgers_run):
    """It is not frozen, since tests change its weights and its scheme."""
    file = read_model(burgers_run)
    model = LatentDynamicsModel(file.record.spec).requires_grad_(False)
    model.load_state_dict(file.weights)
    return NumpyModel(model)


def stored(folder, split, index):
    store = DatasetStore(folder)
    return store.read(store.manifest.splits[split][index])


def test_the_report_holds_what_predict_gives(report, burgers_run, burgers_data):
    metrics, folder = report
    model = hpc_ldm.load(burgers_run)
    errors = [
        np.linalg.norm(a - b) / np.linalg.norm(a)
        for one in hpc_ldm.open_dataset(burgers_data)["extrap"]
        for a, b in zip(one.u, model.predict(one.u[0], one.t, one.mu), strict=True)
    ]
    assert metrics["long_term"]["extrap"]["all"] == pytest.approx(np.mean(errors), rel=1e-4)
    assert json.loads((folder / "metrics.json").read_text()) == metrics
    assert f"{metrics['long_term']['extrap']['all']:.2e}" in (folder / "index.html").read_text()


def test_the_page_holds_its_own_pictures(report):
    links = re.findall(r'(?:src|href)="([^"]*)"', (report[1] / "index.html").read_text())
    assert {base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] for link in links} == {b"PNG"}
    assert len(links) == 6 + (report[1] / "index.html").read_text().count("<figure>") >= 8


def test_the_studies_meet_the_tables_where_they_measure_the_same(report, burgers_run, burgers_data):
    metrics = report[0]
    model = hpc_ldm.load(burgers_run)
    for split in ("interp", "extrap"):
        table, parts, noise = (metrics[key][split] for key in ("long_term", "breakdown", "zero_stability"))
        assert parts["surrogate"] == pytest.approx(table, rel=1e-3)
        assert noise["mean"]["0"]["train"] == pytest.approx(table["train"], rel=1e-3)
        assert noise["mean"]["0.2"]["train"] > noise["mean"]["0.01"]["train"]
        assert abs(parts["surrogate"]["all"] - parts["autoencoder"]["all"]) <= parts["dynamics"]["all"]
        continuity = metrics["time_continuity"][split]
        (shown,) = (one for one in metrics["trajectories"][split] if one["mu"] == continuity["mu"])
        (at_data_step,) = (row for row in continuity["steps"] if row["step"] == pytest.approx(0.05))
        (one,) = (one for one in hpc_ldm.open_dataset(burgers_data)[split] if one.mu.tolist() == continuity["mu"])
        for row, tolerance in ((at_data_step, 0), (shown, None)):  # The study sets the steps, so it has no tolerance.
            errors = relative_error(one.u, model.predict(one.u[0], one.t, one.mu, tolerance=tolerance))
            assert row["largest"] == pytest.approx(errors.max(), rel=1e-4)
        assert at_data_step["largest_at_training_times"] <= at_data_step["largest"]
        assert continuity["training_step"] == pytest.approx(0.05)


@pytest.mark.parametrize("scheme", ["euler", "ralston2"])
def test_the_integrators_part_has_the_schemes_order(numpy_model, burgers_data, scheme):
    numpy_model.model.dynamics.tableau = TABLEAUX[scheme]
    study = time_continuity(numpy_model, stored(burgers_data, "interp", 0), TrainSettings(stride=2, substeps=1), 41)
    errors = {round(row["step"], 4): row["integrator"] for row in study["steps"]}
    assert np.log2(errors[0.1] / errors[0.05]) == pytest.approx(study["order"], abs=0.15)


def test_the_slope_bound_holds_and_is_reached(numpy_model, burgers_data):
    one = stored(burgers_data, "train", -1)  # the largest viscosity

    def fastest():
        return np.abs(np.diff(numpy_model.latent_path(replace(one, u=5 * one.u)), axis=0)).max() / 0.05

    assert fastest() < numpy_model.model.dynamics.slope_bound()
    dynamics = numpy_model.model.dynamics
    dynamics.film.layers[-1].bias.view(2, 2, -1)[:, 1] = 1e3  # every tanh gives 1
    dynamics.convolutions.tail_weight.abs_(), dynamics.convolutions.tail_bias.abs_()
    assert fastest() == pytest.approx(numpy_model.model.dynamics.slope_bound(), rel=1e-3)


def polynomials(mus, length=11):
    """Three modes, whose coefficients are linear in mu and cubic in time."""
    t = np.linspace(0, 1, 11)[:length]
    modes = np.random.default_rng(0).normal(size=(3, 40, 2)) * [1, 1e4]
    for mu in mus:
        u = np.einsum("mt,mxf->txf", [1 + mu * t, t**2, mu * t**3], modes)
        yield hpc_ldm.Trajectory(t=t, mu=np.array([mu, 7.0]), u=u)


@pytest.mark.parametrize("count", [3, 12])  # fewer snapshots than unknowns, and more
def test_pod_is_the_svds_and_interpolates_exactly_what_it_can(tmp_path, count):
    hpc_ldm.write_dataset(tmp_path, {"train": [*polynomials(np.linspace(0, 1, count)), *polynomials([0.0], 9)]})
    store = DatasetStore(tmp_path)
    spreads = np.array([1, 1e4])
    (unseen,) = polynomials([0.3])
    rows = np.concatenate([one.u for one in hpc_ldm.open_dataset(tmp_path)["train"]])
    trained = store.manifest.splits["train"]
    pod = PodProjection(store, trained, 1, 2, spreads)
    left = np.linalg.norm((rows - pod.snapshots(pod.coefficients(rows)[:, :2])) / spreads)
    assert left == pytest.approx(np.linalg.svd((rows / spreads).reshape(len(rows), -1))[1][2], rel=1e-5)
    model = PodInterpolation(TrainingPaths.of(pod, store, trained, 2), [])
    assert model.covers(unseen.t).tolist() == [True] * 9 + [False] * 2
    assert relative_error(unseen.u[:9], pod.snapshots(model.predict(None, unseen.t[:9], unseen))).max() < 1e-5


@given(st.integers(1, 8), st.integers(0, 4), st.integers(0, 99))
def test_the_interpolant_passes_through_any_points(count, dimension, seed):
    points = np.random.default_rng(seed).integers(3, size=(count, dimension)).astype(float)
    values = np.sin(points @ np.arange(1, dimension + 1))[:, None]
    interpolant = _radial_basis(points, values)
    np.testing.assert_allclose([interpolant(point[None]) for point in points], values, atol=1e-7)


def test_the_papers_figures_stand_beside_its_own_problems_only(report):
    def of(preset, *overrides):
        return paper_errors(Plan(load_config(preset, overrides)).request)

    assert report[0]["paper"] is of("adr", "problem.nodes=16") is of("burgers", "sampling.high=[0.4]") is None
    assert len(re.findall(r"\d\.\d+", json.dumps([of("burgers"), of("adr-quick")]))) == 78
    metrics = {**report[0], "paper": of("burgers"), "long_term": {"interp": {"train": 1e-3, "all": 2e-2}}}
    assert error_tables(metrics)[0].rows == [["interp", "1.00e-03 (3.17e-03)", "2.00e-02 (1.65e-02) !"]]


def test_a_large_split_is_sampled_and_says_so(burgers_run, burgers_data, tmp_path, monkeypatch, report, cli):
    monkeypatch.setattr(evaluate, "SAMPLE_SIZE", 2)
    monkeypatch.setattr(evaluate, "render_page", lambda *_: "")
    first, second = (hpc_ldm.evaluate(burgers_run, burgers_data, tmp_path) for _ in range(2))
    assert first["long_term"] == second["long_term"]
    assert (first["sample"]["interp"], len(first["trajectories"]["interp"])) == ([2, 3], 2)
    assert "2 of 3 in interp" in " ".join(notes(first))
    code, output, _ = cli("evaluate", burgers_run, "--data", burgers_data, "--out", tmp_path, "--all")
    assert (code, "sample" in output) == (0, False)
    assert json.loads((tmp_path / "metrics.json").read_text())["long_term"] == report[0]["long_term"]


def test_names_stay_text_and_zero_data_is_counted(burgers_run, tmp_path):
    waves = list(decaying_waves(2, (64,)))
    name = "<script>$\\frac$ 流"
    hpc_ldm.write_dataset(tmp_path / "data", {"train": [replace(waves[0], u=0 * waves[0].u)], name: waves[1:]})
    metrics = hpc_ldm.evaluate(burgers_run, tmp_path / "data", tmp_path / "report")
    assert (metrics["zero_snapshots"]["train"], list(metrics["long_term"])) == (21, [name])
    text = (tmp_path / "report/index.html").read_text()
    assert "&lt;script&gt;" in text and "<script>" not in text


def test_a_diverged_model_gets_a_report_that_says_so(burgers_run, burgers_data, tmp_path):
    model = read_model(burgers_run)
    model.weights["dynamics.convolutions.head_bias"].fill_(torch.nan)
    model.write(tmp_path / "model.safetensors")
    assert hpc_ldm.evaluate(tmp_path, burgers_data, tmp_path)["long_term"]["interp"]["all"] is None
    assert "not finite" in (tmp_path / "index.html").read_text()


@pytest.mark.parametrize(
    ("space", "fields", "parameters", "count", "times"), [((9, 6), 2, 4, 5, 6), ((4, 5, 6), 1, 0, 1, 2)]
)
def test_any_kind_of_data_gets_a_report(tmp_path, space, fields, parameters, count, times):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(count, space, fields, parameters, times))
    hpc_ldm.train(tmp_path / "data", tmp_path, {"train": {"steps": 2, "batch_size": 2}})
    metrics = hpc_ldm.evaluate(tmp_path, tmp_path / "data", tmp_path)
    (parts,) = metrics["breakdown"].values()
    assert parts["pod_projection"]["all"] < 1e-5  # the data has one mode
    assert (tmp_path / "index.html").read_text().count("<img") == (7 if parameters else 5)


def test_every_parameter_and_field_is_drawn(tmp_path, monkeypatch):
    labels = set()

    def noted(figure):
        labels.update(text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()))
        return ""

    monkeypatch.setattr(page, "data_url", noted)
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(5, (8,), fields=5, parameters=7, times=3))
    model = hpc_ldm.train(tmp_path / "data", tmp_path, tiny())
    verdict = hpc_ldm.evaluate(model, tmp_path / "data", tmp_path)["verdict"]
    assert all(name in labels and f"{name} = " in verdict["worst"] for name in model.info.parameters)
    assert all({f"the solver's {name}", f"largest {name}", f"mean {name}"} <= labels for name in model.info.fields)


def test_a_diverged_model_on_a_plane_gets_its_viewer(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(3, (6, 5), times=3))
    hpc_ldm.train(tmp_path / "data", tmp_path, tiny())
    model = read_model(tmp_path)
    model.weights["dynamics.convolutions.head_bias"].fill_(torch.nan)
    model.write(tmp_path / "model.safetensors")
    verdict = hpc_ldm.evaluate(tmp_path, tmp_path / "data", tmp_path)["verdict"]
    assert verdict["accuracy"].startswith("The model diverges") and "not finite from t = 0.5 on" in verdict["worst"]
    data = re.search('type="application/json">(.*)</script>', (tmp_path / "index.html").read_text())[1]
    assert json.loads(data, parse_constant=pytest.fail)["runs"][0]["frame"] == 1  # A browser refuses NaN.
