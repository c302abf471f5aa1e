"""Exported models, run in an environment that has only NumPy and ONNX Runtime."""

import shutil
import sys
import sysconfig
import venv
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from forced_problems import heated_modes
from support import RELEASED, ROOT, changed, decaying_waves, launch, modal, tiny

import hpc_ldm
from hpc_ldm.exporting import program
from hpc_ldm.exporting.export import export

RUN = """
import importlib.util, sys, numpy as np, onnxruntime
assert not importlib.util.find_spec("torch") and not importlib.util.find_spec("hpc_ldm")
np.save(sys.argv[3], onnxruntime.InferenceSession(sys.argv[1]).run(["u"], dict(np.load(sys.argv[2])))[0])
"""


@pytest.fixture(scope="module")
def bare_python(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    venv.create(folder, symlinks=True)
    (libraries,) = folder.glob("lib/python*/site-packages")
    for name in ("numpy", "numpy.libs", "onnxruntime"):
        (libraries / name).symlink_to(Path(sysconfig.get_path("platlib"), name))
    return folder / "bin/python"


def answer(path, **query):
    return onnxruntime.InferenceSession(path).run(["u"], query)[0]


@pytest.mark.parametrize(
    ("name", "mu"), [("burgers", [0.2]), pytest.param("adr", [0.03, 0.45, 0.58], marks=pytest.mark.acceptance)]
)
def test_a_shipped_model_runs_without_torch(cli, here, bare_python, name, mu):
    assert cli("export", name, "--out", "model.onnx")[0] == 0
    onnx.checker.check_model("model.onnx", full_check=True)
    assert str(ROOT).encode() not in Path("model.onnx").read_bytes()
    model = hpc_ldm.load(name)
    query = {"u0": model.info.initial_state, "t": np.r_[0, np.geomspace(1e-3, 30, 200)], "mu": np.array(mu)}
    np.savez("query.npz", **query)
    result = launch(bare_python, "-I", "-c", RUN, "model.onnx", "query.npz", "u.npy")
    assert result.returncode == 0, result.stderr
    expected = model.predict(**query)
    difference = np.abs(np.load("u.npy") - expected).max() / np.abs(expected).max()
    print(f"{name}: the export differs by {difference:.1e} of the largest value")
    assert difference < 1e-4
    if name == "burgers":
        result = launch(bare_python, "-I", ROOT / "examples/run_exported.py", "model.onnx")
        peak = model.predict(query["u0"], np.linspace(0, 12, 121), mu)[-1].max()
        assert float(result.stdout.split("peak is ")[1].split()[0]) == pytest.approx(peak, abs=1e-5)


def driven_runs():
    random = np.random.default_rng(0)
    t = np.linspace(0, 1, 11)
    return [heated_modes(t, random.normal(size=(11, 2)), diffusivity) for diffusivity in np.linspace(1, 2, 6)]


def late_and_warm(runs):
    """Float32 would lose both the times and the field."""
    return [replace(one, t=1.7e9 + one.t, u=3e5 + one.u) for one in runs]


CASES = {
    "conv on a mesh, with inputs and a fast start": (
        late_and_warm(driven_runs()),
        changed(tiny(), model={"modes": 2, "fast_start": 0.05, "time_input": "transient", "nonnegative": True}),
        np.random.default_rng(1).random((16, 2)),
    ),
    "modal, with inputs": (
        late_and_warm(driven_runs()),
        modal(
            modes=2,
            degree=2,
            neurons=4,
            regression={
                "input_degrees": [2, 5],
                "input_slopes": True,
                "bilinear": True,
                "rule": "backward_euler",
                "nonlinear_ridge": 1e-3,
            },
        ),
        None,
    ),
    "modal, with a closure": (
        list(decaying_waves(7, (5, 4), fields=2, parameters=2)),
        modal(time_input="transient", period=0.4, conserved=True, regression={"closure": 5, "ridge": 1e-3}),
        None,
    ),
    "conv with pooled levels": (
        list(decaying_waves(4, (14, 8), times=6)),
        changed(tiny(), model={"widths": [4, 4], "pooled_levels": 1, "boundary": ["zero", "periodic"]}),
        None,
    ),
    "conv in 3D, periodic and of second order": (
        list(decaying_waves(4, (6, 5, 4), parameters=0, times=6)),
        changed(tiny(), model={"widths": [4, 4], "boundary": ["periodic", "zero", "mirror"], "second_order": True}),
        None,
    ),
}


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=pytest.mark.acceptance) if "pooled" in name else name for name in CASES]
)
def test_every_kind_and_fact_is_exported(tmp_path, case):
    runs, config, coords = CASES[case]
    hpc_ldm.write_dataset(tmp_path / "data", runs, coords=coords)
    model = hpc_ldm.train(tmp_path / "data", tmp_path, config, device="cpu")
    export(str(tmp_path), tmp_path / "model.onnx")
    one = runs[1]
    random = np.random.default_rng(0)
    for times in (1, 2, 30):
        t = one.t[1] + np.r_[0, np.sort(random.uniform(0, 2, times - 1))]
        query = {"u0": one.u[1].astype(model._model.spec.precision), "t": t, "mu": one.mu}
        query |= {} if one.inputs is None else {"inputs": random.normal(size=(times, 2))}
        expected = model.predict(**query, tolerance=0)
        found = answer(tmp_path / "model.onnx", **query)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4 * np.ptp(one.u))

    for wrong in (t[3], t[2], np.nan, 1e15):
        found = answer(tmp_path / "model.onnx", **query | {"t": np.r_[t[:4], wrong, t[5:]]})
        assert np.isfinite(found[:4]).all() and np.isnan(found[4:]).all()


def test_an_export_that_disagrees_is_not_kept(cli, here, monkeypatch):
    assert cli("export", RELEASED / "v1/line", "--out", "model.onnx")[0] == 0
    before = Path("model.onnx").read_bytes()
    steps = program.QueryProgram._step
    monkeypatch.setattr(program.QueryProgram, "_step", lambda *x: steps(*x)._replace(ends=2 * steps(*x).ends))
    code, _, log = cli("export", RELEASED / "v1/line", "--out", "model.onnx")
    assert code == 2 and "differs from predict" in log
    assert [path.name for path in here.iterdir()] == ["model.onnx"] and Path("model.onnx").read_bytes() == before


def test_what_cannot_be_exported_is_refused_at_once(cli, here, monkeypatch):
    assert "must end in .onnx" in cli("export", "adr", "--out", "model.pt")[2]
    shutil.copy(Path(onnxruntime.__file__).parent / "datasets/mul_1.onnx", "theirs.onnx")
    assert "is not an earlier export" in cli("export", "adr", "--out", "theirs.onnx")[2]
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert "pip install onnxscript" in cli("export", "adr", "--out", "model.onnx")[2]
