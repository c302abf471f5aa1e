"""Sizes, units and surroundings at the edge of what works give a right result or a message with their cause."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from formats import save
from support import assert_same_weights, changed, decaying_waves, heat, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError, machine
from hpc_ldm.kernels.torch_state import true_float32

pytestmark = pytest.mark.usefixtures("here")
U0 = np.ones((16, 2))


@pytest.mark.parametrize("method", ["predict", "latent"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": [1e300, 1]}, r"not finite from t\[1\] on, for mu = \[1e\+300, 1.0\]"),
        ({"mu": torch.tensor([[1, 1], [1e300, 1]], dtype=torch.float64)}, "not finite in sample 1"),
        ({"u0": 3e38 * U0}, "not finite"),
        ({"u0": 1e300 * U0}, "finite as float32"),
        ({"u0": 1e300 * torch.tensor(U0)}, "finite as float32"),
        ({"t": [-1e308, 1e308]}, "the limit is 10,000,000"),
        ({"t": np.linspace(0, 1, 10**5), "mu": np.ones((10**5, 2))}, r"100,000 rollout\(s\) at 100,000 times .*GiB"),
        ({"t": [0, 1e6], "mu": torch.ones(1000, 2).requires_grad_()}, "The gradients of 1,000 rollout.*no_grad"),
    ],
)
def test_a_query_that_cannot_be_answered_says_why(pair_run, method, change, message):
    with pytest.raises(HpcLdmError, match=message):
        getattr(hpc_ldm.load(pair_run), method)(**{"u0": U0, "t": [0, 1], "mu": [1, 1]} | change)


def test_the_command_writes_no_result_that_is_not_finite(cli, pair_run):
    code, _, log = cli("predict", pair_run, "--mu", "1e300,1", "--times", 0, 1, "--out", "u.npz")
    assert (code, "not finite" in log, list(Path().iterdir())) == (2, True, [])


def test_negative_lists_are_values(cli, pair_run):
    flags = ("--initial", save(Path("u0.npy"), u=U0), "--times", "-1:-.5:2", "-1e-1,0", "--out", "u.npz")
    assert cli("predict", pair_run, "--mu", "-0.5,0.3", *flags)[0] == 0
    assert (np.load("u.npz")["mu"].tolist(), np.load("u.npz")["t"].tolist()) == ([-0.5, 0.3], [-1, -0.5, -0.1, 0])


def test_tiny_values_are_learnt_as_any_others():
    predictions = []
    for name, scale in (("plain", 1), ("tiny", 2.0**-166)):
        hpc_ldm.write_dataset(f"{name}/data", [replace(heat(mu), u=scale * heat(mu).u) for mu in (0.5, 1, 2)])
        predictions.append(
            hpc_ldm.train(f"{name}/data", name, tiny()).predict(scale * heat(1).u[0], [0, 1], [1]) / scale
        )
    np.testing.assert_allclose(*predictions, atol=1e-3)


@pytest.mark.parametrize(("level", "variation"), [(0, 1e-50), (300.1, 1e-6)])
def test_a_constant_first_run_does_not_choose_the_precision(level, variation):
    runs = [replace(heat(1), u=level + amount * variation * heat(1).u) for amount in range(3)]
    hpc_ldm.write_dataset("data", {"train": runs})
    np.testing.assert_array_equal([one.u for one in hpc_ldm.open_dataset("data")["train"]], [one.u for one in runs])


def test_a_solvers_tiny_values_do_not_become_zeros():
    Path("own.py").write_text(
        "import numpy, hpc_ldm\n"
        "def run(mu): return hpc_ldm.Trajectory(t=[0, 1], mu=mu, u=numpy.full((2, 3, 1), 1e-50))\n"
        "class Heat(hpc_ldm.Problem):\n"
        "    bounds, parameters, linear = ((0, 1),), ('k',), True\n"
        "    def initial(self, x): return 1e-50 * x\n"
        "    def residual(self, u, t): return self.elements.weak_diffusion(u)\n"
    )
    for name, sizes in (("run", {}), ("Heat", {"nodes": 5, "steps": 2, "final_time": 0.01})):
        config = {"problem": {"name": f"own.py:{name}"} | sizes, "sampling": {"low": [1], "high": [2], "points": [2]}}
        with pytest.raises(HpcLdmError, match="float32 cannot hold"):
            hpc_ldm.generate(config, name)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"t": 1e300}, "t is of the size 1e.300"),
        ({"t": 1e-300}, "t is of the size 1e-300"),
        ({"u": 1e-200}, "field u is of the size"),
        ({"mu": 1e308}, "mu is of the size"),
        ({"coords": 1e200}, "coords is of the size"),
    ],
)
def test_units_that_would_overflow_are_refused(scales, message):
    one = replace(heat(1), **{name: scales.get(name, 1) * getattr(heat(1), name) for name in ("t", "mu", "u")})
    with pytest.raises(HpcLdmError, match=f"{message}.*other units"):
        hpc_ldm.write_dataset("data", [one], coords=scales.get("coords", 1) * np.linspace(0, 1, 32)[:, None])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train": {"learning_rate": 1e300}}, "train.learning_rate = 1e.300"),
        ({"train": {"minutes": 1e308}}, "train.minutes = 1e.308"),
        ({"train": {"steps": 10**400}}, "train.steps = 1"),
        ({"train": {"batch_size": 65536, "substeps": 1000}}, "65,536 windows of 3,000 .* Lower train.batch_size"),
        ({"model": {"widths": [1024] * 2, "channels": 1024, "latent_channels": 1024}}, "weights .* Lower model.widths"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_a_step(pair_run, monkeypatch, settings, message):
    monkeypatch.setattr(machine, "_group_limits", lambda: [2**30])
    with pytest.raises(HpcLdmError, match=message):
        hpc_ldm.train(pair_run / "data", "run", changed(tiny(), **settings), device="cpu")
    assert not Path("run").exists()


def test_an_allocation_that_fails_is_explained():
    for allocate in (torch.empty, np.empty):
        with pytest.raises(HpcLdmError, match="It does not fit in memory"), machine.within_memory("It", "Shrink it."):
            allocate(2**58)


@pytest.mark.parametrize("case", ["constant", "zero test run", "absurd test run"])
def test_a_report_is_made_of_errors_that_have_no_logarithm(case):
    runs = [replace(heat(mu), u=np.full((21, 32, 1), 3.0)) if case == "constant" else heat(mu) for mu in (0.5, 1, 2)]
    test = {"constant": runs[1], "zero test run": replace(heat(1), u=0 * runs[1].u)}.get(case)
    hpc_ldm.write_dataset("data", {"train": runs, "test": [test or replace(heat(1), mu=[1e300])]})
    hpc_ldm.train("data", "run", tiny(), device="cpu")
    errors = hpc_ldm.evaluate("run", "data", "report")["long_term"].get("test", {"all": "undefined"})
    assert errors["all"] == {"constant": 0, "zero test run": "undefined", "absurd test run": None}[case]
    assert "data:image/png" in Path("report/index.html").read_text()


def test_torchs_default_type_and_modes_change_nothing():
    coords = np.random.default_rng(0).random((40, 2))
    hpc_ldm.write_dataset("data", decaying_waves(5, (40,), times=6), coords=coords)
    config = changed(tiny(), model={"modes": 2, "boundary": "periodic"})
    query = (np.ones((40, 1)), [0, 0.3], [1])
    expected = hpc_ldm.train("data", "plain", config, device="cpu").predict(*query)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            found = hpc_ldm.train("data", "other", config, device="cpu").predict(*query)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_array_equal(found, expected, strict=True)
    assert_same_weights(Path("other"), Path("plain"))


def test_overlapping_queries_leave_torchs_precision_as_it_was(pair_run):
    switch = torch.backends.cudnn.conv
    before = switch.fp32_precision
    first = true_float32()
    first.__enter__()
    with true_float32():
        first.__exit__(None, None, None)
        assert switch.fp32_precision == "ieee"
    model = hpc_ldm.load(pair_run)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda mu: model.predict(U0, [0, 5], [mu, 1]), np.linspace(0.8, 1, 40)))
    assert switch.fp32_precision == before != "ieee"


@pytest.mark.parametrize(("command", "size"), [("train", "2"), ("train", "many"), ("run", "2")])
def test_a_world_size_without_a_launcher_is_named(cli, pair_run, monkeypatch, command, size):
    monkeypatch.setenv("WORLD_SIZE", size)
    code, _, log = cli(
        command, *(("--data", pair_run / "data") if command == "train" else ("burgers",)), "--out", "run"
    )
    assert (code, "WORLD_SIZE" in log) == (2, True)
