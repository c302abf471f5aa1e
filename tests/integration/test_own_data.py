"""Users' data, the whole way from files to predictions."""

import json
import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import torch
from support import decaying_waves

import hpc_ldm

NAMES = ['=1+<b>"x"', "<script>'$y$"]
SHORT = {"train": {"steps": 60, "validations": 1, "batch_size": 4}, "model": {"channels": 16}}
pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(scope="module")
def mesh_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mesh")
    random = np.random.default_rng(0)
    cloud = random.random((150, 2))
    coords = cloud[np.linalg.norm(cloud - 0.5, axis=1) > 0.2]
    t = np.linspace(0, 1, 9)
    runs = [
        hpc_ldm.Trajectory(t=t, mu=mu, u=1 + np.exp(-np.outer(t, mu))[:, None] * coords * [1, 100])
        for mu in random.uniform(0.5, 1.5, (8, 2))
    ]
    hpc_ldm.write_dataset(folder / "data", runs, coords=coords, fields=NAMES, parameters=NAMES)
    hpc_ldm.train(folder / "data", folder, SHORT | {"train": SHORT["train"] | {"steps": 150}})
    return folder


def test_a_mesh_is_learnt_and_reported_at_its_own_nodes(mesh_run):
    metrics = hpc_ldm.evaluate(mesh_run, mesh_run / "data", "report")
    model = hpc_ldm.load(mesh_run)
    data = hpc_ldm.open_dataset(mesh_run / "data")
    for index, name in enumerate(NAMES):
        pairs = [(one.u[..., index], model.predict(one.u[0], one.t, one.mu)[..., index]) for one in data["val"]]
        error = np.mean([np.linalg.norm(u - estimate) / np.linalg.norm(u - u.mean()) for u, estimate in pairs])
        assert metrics["fields"]["val"][name]["all"] == pytest.approx(error, rel=1e-3) and error < 0.15
    page = Path("report/index.html").read_text()
    assert re.findall("<script[^>]*>", page) == ['<script id="viewer-data" type="application/json">', "<script>"]
    assert page.count("</script") == 2 and "<b>" not in page and "&lt;script&gt;" in page


def test_other_nodes_are_refused(mesh_run):
    data = hpc_ldm.open_dataset(mesh_run / "data")
    hpc_ldm.write_dataset("data", data["train"], coords=data.coords[::-1])
    with pytest.raises(hpc_ldm.HpcLdmError, match="other nodes"):
        hpc_ldm.evaluate(mesh_run, "data", "report")


def test_a_table_of_parameters_in_each_format(cli, mesh_run):
    data = hpc_ldm.open_dataset(mesh_run / "data")
    mu = np.array([[1, 0.9], [1.1, 7]])
    Path("mu.csv").write_text('<script>\'$y$;"=1+<b>""x"""\n0,9;1\n7;1,1\n')
    with pytest.warns(UserWarning, match="which the model was trained on"):
        # The command takes a row at a time, and a batch would round otherwise.
        expected = np.stack([hpc_ldm.load(mesh_run).predict(data["train"][0].u[0], [0, 0.5, 1], row) for row in mu])
    for out in ("out/u.npz", "out/u.h5", "out/u.xdmf"):
        code, _, log = cli("predict", mesh_run, "--params", "mu.csv", "--times", "0:1:3", "--out", out)
        assert code == 0 and f"{NAMES[1]} = 7 is outside" in log
    with np.load("out/u.npz") as archive, h5py.File("out/u.h5") as file:
        for stored, names in ((archive, archive["fields"]), (file, file["parameters"].asstr())):
            np.testing.assert_array_equal(stored["u"], expected)
            assert list(names[:]) == NAMES and np.array_equal(stored["mu"], mu)
            assert np.array_equal(stored["coords"], data.coords)
    with meshio.xdmf.TimeSeriesReader("out/u-1.xdmf") as reader:
        points = reader.read_points_cells()[0]
        time, fields, _ = reader.read_data(2)
    assert time == 1 and np.array_equal(points[:, :2], data.coords)
    np.testing.assert_allclose(np.stack([fields[name] for name in NAMES], -1), expected[1, 2], rtol=1e-5)


@pytest.mark.parametrize(("kind", "worked_out"), [("conv", "model.widths = [32"), ("modal", "model.modes = 2")])
@pytest.mark.parametrize(("space", "cell"), [((250,), "line"), ((7, 9), "quad"), ((6, 5, 7), "hexahedron")])
def test_any_grid_goes_the_whole_way(cli, space, cell, kind, worked_out):
    runs = list(decaying_waves(5, space, times=6))
    np.savez("all.npz", u=[one.u[..., 0] for one in runs], mu=[one.mu for one in runs], t=runs[0].t)
    axes = " ".join(["trajectory time", *"xyz"[: len(space)]])
    settings = ("--set", "train.steps=60", "--set", "train.batch_size=4", "--set", "train.validations=1")
    commands = (
        ("import", "--snapshots", "all.npz:u", "--axes", axes, "--params", "all.npz:mu", "--times", "all.npz:t"),
        ("train", "--data", "import", *settings, "--set", f"model.kind={kind}"),
        ("evaluate", "train", "--data", "import"),
    )
    results = [cli(*command, "--out", command[0]) for command in commands]
    assert [code for code, _, _ in results] == [0, 0, 0], results
    assert worked_out in results[1][2]
    assert json.loads(Path("evaluate/metrics.json").read_text())["long_term"]["train"]["all"] < 0.1
    assert "left as it is" in cli("train", "train/config.toml", "--data", "import", "--out", "train")[2]
    assert cli("predict", "train", "--mu", 1, "--times", 0, 1, "--out", "u.xdmf")[0] == 0
    with meshio.xdmf.TimeSeriesReader("u.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
    assert (cells.type, len(points), len(cells)) == (cell, np.prod(space), np.prod(np.subtract(space, 1)))
    around = points[cells.data[:, :4]]
    assert ((np.roll(around, 1, 1) != around).sum(-1) == 1).all()  # along edges, and never across a face


def awkward_runs(offset):
    """Lengths, steps and initial states that vary, a constant field and a constant parameter, late in time."""
    x = np.linspace(0, 3, 37)
    random = np.random.default_rng(0)
    for length in (5, 9, 7, 9, 8, 9):
        t = np.cumsum(random.uniform(0.05, 0.2, length))
        wave = 0.01 * np.outer(np.exp(t[0] - t), np.sin(x + random.random()))
        yield hpc_ldm.Trajectory(t=1e9 + t, mu=[3.0], u=np.stack([offset + wave, np.full_like(wave, 5)], -1))


def test_a_small_variation_on_a_large_offset_is_learnt_as_well_as_any():
    errors = []
    for offset, memory in ((0.1, 2.0), (1e6, 2.0), (1e6, 1.9e-5)):
        folder = Path(f"{offset}-{memory}")
        hpc_ldm.write_dataset(folder / "data", awkward_runs(offset))
        model = hpc_ldm.train(folder / "data", folder, SHORT | {"train": SHORT["train"] | {"memory": memory}})
        one = hpc_ldm.open_dataset(folder / "data")["train"][0]
        u = model.predict(torch.tensor(one.u[0], requires_grad=True), one.t, one.mu).detach().numpy()
        errors.append(np.linalg.norm((u - one.u)[..., 0]) / np.linalg.norm(one.u[..., 0] - offset))
        assert (u[..., 1] == 5).all()
    assert errors[1] == errors[2] == pytest.approx(errors[0], rel=0.3) and errors[0] < 0.15
    assert hpc_ldm.evaluate(folder, folder / "data", "report")["fields"]["val"].keys() == {"u1"}


def test_a_lone_periodic_trajectory_is_split_in_time():
    t = np.linspace(0, 5, 31)
    x = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    hpc_ldm.write_dataset("data", [hpc_ldm.Trajectory(t=t, mu=None, u=np.sin(x - t[:, None])[..., None])])
    hpc_ldm.train("data", "run", SHORT | {"train": SHORT["train"] | {"steps": 200}})
    assert 'boundary = "periodic"' in Path("run/config.toml").read_text()
    errors = hpc_ldm.evaluate("run", "data", "report")["fields"]["train"]["u"]
    assert errors["train"] < 0.1 and "validation" in errors


@pytest.mark.parametrize("names", [["a", "a"], ["a"], ["a", "b\n"], "ab", ["a", ""]])
def test_bad_names(names):
    with pytest.raises(hpc_ldm.HpcLdmError, match="fields"):
        hpc_ldm.write_dataset("data", decaying_waves(2, fields=2), fields=names)
    assert not list(Path().iterdir())
