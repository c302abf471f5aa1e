"""The Triton kernel: on a GPU where there is one, and otherwise in Triton's interpreter."""

import logging

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DEVICE, SMALL_BURGERS, changed, trainer_of

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.config.schema import ModelSettings
from hpc_ldm.doctor import triton_fault
from hpc_ldm.kernels import dispatch, gpu, gpu_launch, reference
from hpc_ldm.kernels.self_check import TOLERANCE, rollout_difference, rollout_inputs
from hpc_ldm.model.conv.defaults import MOST_LATENT_POINTS
from hpc_ldm.model.conv.mirror_padding import MirrorPadding
from hpc_ldm.model.tableau import TABLEAUX

ROWS = TABLEAUX["ralston2"].rows


def inputs_on_device(*sizes):
    return [tensor.to(DEVICE) for tensor in rollout_inputs(*sizes)]


@pytest.fixture
def unchecked():
    gpu._fault.cache_clear()
    dispatch._FALLBACKS.clear()
    yield
    gpu._fault.cache_clear()


@pytest.mark.parametrize("scheme", TABLEAUX)
def test_every_tableau_matches_the_reference(scheme):
    tableau = TABLEAUX[scheme]
    inputs = inputs_on_device(2, (16,), 1, 32, 2, len(tableau.b))
    assert rollout_difference(gpu.rollout, inputs, tableau.rows) < TOLERANCE


@pytest.mark.parametrize(
    ("grid", "latent", "hidden"), [((4, 4), 1, 32), ((19,), 3, 21), ((3, 5), 2, 7), ((1,), 16, 1), ((8, 8), 1, 64)]
)
def test_awkward_sizes_match_the_reference(grid, latent, hidden):
    assert rollout_difference(gpu.rollout, inputs_on_device(2, grid, latent, hidden, 2, 2), ROWS) < TOLERANCE


@settings(max_examples=6)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.integers(1, 16),
    st.integers(1, 64),
    st.booleans(),
    st.integers(1, 3),
)
def test_any_size_and_tableau_matches_the_reference(grid, latent, hidden, steady, stages):
    a = torch.rand(stages + 1, stages, generator=torch.Generator().manual_seed(stages)).tril(-1) / stages
    inputs = inputs_on_device(1, grid, latent, hidden, 2, stages, steady)
    assert rollout_difference(gpu.rollout, inputs, tuple(map(tuple, a.tolist()))) < TOLERANCE


@pytest.mark.parametrize(("grid", "periodic"), [((7,), (0,)), ((3, 4), (1,)), ((1, 2), (0, 1))])
def test_periodic_padding_matches_the_reference(grid, periodic):
    assert rollout_difference(gpu.rollout, inputs_on_device(1, grid, 2, 16, 1, 2), ROWS, (), periodic) < TOLERANCE


def test_a_mirror_matches_the_reference():
    inputs = inputs_on_device(1, (11,), 2, 16, 2, 2)
    assert rollout_difference(gpu.rollout, inputs, ROWS, MirrorPadding((3,), (0,)).slope_indices) < TOLERANCE


@pytest.mark.parametrize(("grid", "mirrored"), [((16, 16), ()), ((MOST_LATENT_POINTS,), (0,)), ((2, 3), (0, 1))])
def test_the_largest_grids_of_the_defaults_and_many_ghosts_match_the_reference(monkeypatch, grid, mirrored):
    mirror = MirrorPadding(grid, mirrored)
    padded = tuple(mirror.added(torch.empty(1, *grid, 1)).shape[1:-1])
    inputs = inputs_on_device(1, padded, 2, ModelSettings().channels, 1, 2)
    assert rollout_difference(gpu.rollout, inputs, ROWS, mirror.slope_indices) < TOLERANCE
    monkeypatch.setattr(gpu, "_fault", lambda *_: None)
    assert gpu.unsupported(inputs[0], ModelSettings().channels, ROWS) is None


def test_a_rollout_is_one_launch_and_without_gradients_keeps_no_tape(monkeypatch):
    launches = []
    launch = gpu_launch.launch
    monkeypatch.setattr(gpu_launch, "launch", lambda *arguments: (launches.append(arguments), launch(*arguments)))
    start, dt, modulation, *weights = inputs_on_device(2, (16,), 1, 16, 3, 2, True)
    path = gpu.rollout(start, dt, modulation, weights, ROWS)
    on_cpu = [tensor.cpu() for tensor in (start, dt, modulation, *weights)]
    torch.testing.assert_close(path.cpu(), reference.rollout(*on_cpu[:3], on_cpu[3:], ROWS))
    (arguments,) = launches
    assert sum(isinstance(item, torch.Tensor) and item.numel() == 0 for item in arguments) == 2


@pytest.mark.parametrize(("batch", "steps"), [(0, 3), (2, 0)])
def test_empty_batches_and_rollouts(batch, steps):
    inputs = [tensor.requires_grad_() for tensor in inputs_on_device(batch, (16,), 1, 8, steps, 2)]
    path = gpu.rollout(*inputs[:3], inputs[3:], ROWS)
    start_gradient, *_, bias_gradient = torch.autograd.grad(path.sum(), inputs)
    assert path.shape == (batch, steps + 1, 16, 1)
    assert (start_gradient == 1).all() and (bias_gradient == 0).all()


@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_stays_nan_and_stays_in_its_sample():
    start, dt, modulation, *weights = inputs_on_device(2, (5,), 1, 7, 2, 2)
    modulation[0, 1] = torch.nan
    path = gpu.rollout(start, dt, modulation, weights, ROWS)
    assert path[0, 2].isnan().all() and path[0, 1].isfinite().all() and path[1].isfinite().all()


def skewed(start, dt, *others):
    return reference.rollout(start, 1.001 * dt, *others)


def broken(*_):
    raise RuntimeError("out of shared memory")


@pytest.mark.parametrize(("kernel", "reason"), [(skewed, "differs from the reference"), (broken, "shared memory")])
def test_a_kernel_that_fails_its_first_check_is_not_used(unchecked, monkeypatch, caplog, kernel, reason):
    monkeypatch.setattr(gpu, "rollout", kernel)
    monkeypatch.setattr(dispatch, "_native_backend", lambda _: "triton")
    start, dt, modulation, *weights = inputs_on_device(2, (16,), 1, 8, 2, 2)
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            path = dispatch.rollout(start, dt, modulation, weights, ROWS)
    assert [reason in message for message in caplog.messages] == [True]
    assert torch.equal(path, reference.rollout(start, dt, modulation, weights, ROWS))
    with pytest.raises(HpcLdmError, match=reason):
        dispatch.rollout(start, dt, modulation, weights, ROWS, "triton")
    assert reason in triton_fault([DEVICE])


def test_doctor_passes_the_real_kernel(unchecked):
    assert triton_fault([DEVICE]) is None


@pytest.mark.parametrize(
    ("grid", "hidden", "dtype", "reason"),
    [
        ((513,), 8, torch.float32, "512 latent points, not 513"),
        ((257,), 33, torch.float32, "256 latent points with 33 hidden channels, not 257"),
        ((4,), 65, torch.float32, "64 hidden channels, not 65"),
        ((4,), 8, torch.float64, "not torch.float64"),
    ],
)
def test_what_is_not_covered_is_named(grid, hidden, dtype, reason):
    start, dt, modulation, *weights = (tensor.to(dtype) for tensor in inputs_on_device(1, grid, 1, hidden, 1, 2))
    with pytest.raises(HpcLdmError, match=reason):
        dispatch.rollout(start, dt, modulation, weights, ROWS, "triton")


@pytest.mark.parametrize("steps", [2, pytest.param(5, marks=pytest.mark.acceptance)])
def test_a_short_training_has_the_references_losses(burgers_data, steps):
    config = changed(SMALL_BURGERS, train={"batch_size": 2, "window": 3, "warmup": 0.0})
    trainers = [trainer_of(burgers_data, config, backend, DEVICE) for backend in ("triton", "reference")]
    found, expected = ([trainer.step(step)["loss"] for step in range(steps)] for trainer in trainers)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_query_gives_the_cpu_kernels_answer(burgers_run, burgers_data):
    one = hpc_ldm.open_dataset(burgers_data)["interp"][0]
    models = hpc_ldm.load(burgers_run, DEVICE, "triton"), hpc_ldm.load(burgers_run, "cpu", "cpu")
    with torch.inference_mode():
        found, expected = (model.predict(one.u[0], one.t[:4], one.mu) for model in models)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_higher_derivatives_are_the_references_and_forward_mode_names_the_remedy():
    start, dt, modulation, *weights = inputs_on_device(1, (4,), 1, 8, 2, 2)

    def loss(backend):
        return lambda dt: dispatch.rollout(start, dt, modulation, weights, ROWS, backend).square().sum()

    found, expected = (torch.autograd.functional.hessian(loss(backend), dt) for backend in ("triton", "reference"))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    with pytest.raises(HpcLdmError, match="need backend='reference'"):
        torch.func.jacfwd(loss("triton"))(dt)
