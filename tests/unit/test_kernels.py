import logging

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hpc_ldm import HpcLdmError
from hpc_ldm.kernels import cpu, cpu_dense, dispatch, native, reference
from hpc_ldm.kernels.self_check import (
    TOLERANCE,
    coder_difference,
    coder_inputs,
    dense_difference,
    dense_inputs,
    one_ghost,
    rollout_difference,
    rollout_inputs,
)
from hpc_ldm.kernels.shapes import CoderLayout, DenseInputs
from hpc_ldm.model.tableau import TABLEAUX

ROWS = TABLEAUX["ralston2"].rows
grids = st.lists(st.integers(1, 9), min_size=2, max_size=2) | st.lists(st.integers(1, 50), min_size=1, max_size=1)


@pytest.fixture(params=native.instruction_sets())
def instructions(request, monkeypatch):
    monkeypatch.setenv(native.OVERRIDE, request.param)
    return request.param


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("scheme", TABLEAUX)
@pytest.mark.parametrize(
    ("grid", "latent", "hidden"),
    [((16,), 1, 32), ((4, 4), 1, 32), ((28,), 2, 19), ((12, 7), 1, 19), ((19,), 3, 21), ((3, 5), 2, 7), ((1,), 17, 1)],
)
def test_rollout_matches_the_reference(instructions, scheme, grid, latent, hidden):
    tableau = TABLEAUX[scheme]
    inputs = rollout_inputs(3, grid, latent, hidden, 5, len(tableau.b))
    assert rollout_difference(cpu.rollout, inputs, tableau.rows) < TOLERANCE


@given(
    st.integers(1, 5), grids, st.integers(1, 5), st.integers(1, 50), st.integers(1, 6), st.booleans(), st.integers(1, 6)
)
def test_rollout_matches_for_any_size_and_tableau(instructions, batch, grid, latent, hidden, steps, steady, stages):
    a = torch.rand(stages + 1, stages, generator=torch.Generator().manual_seed(stages)).tril(-1) / stages
    inputs = rollout_inputs(batch, grid, latent, hidden, steps, stages, steady)
    assert rollout_difference(cpu.rollout, inputs, tuple(map(tuple, a.tolist())), one_ghost(grid)) < TOLERANCE


@pytest.mark.parametrize("is_decoder", [True, False])
@pytest.mark.parametrize(("grid", "widths"), [((16,), (32, 32, 16, 16, 16, 16)), ((4, 4), (32, 32, 16))])
def test_the_presets_coders_match_the_reference(instructions, grid, widths, is_decoder):
    layout = CoderLayout(len(grid), 1, 1, widths, True)
    if not is_decoder:
        grid = layout.output_shape((1, *grid, 1))[1:-1]
        layout = CoderLayout(len(grid), 1, 1, widths[::-1], False)
    assert coder_difference(cpu.coder, coder_inputs(3, grid, layout), layout) < TOLERANCE


@given(
    st.integers(1, 4),
    grids,
    st.integers(1, 20),
    st.integers(1, 20),
    st.lists(st.integers(1, 50), min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from(list(reference.ACTIVATIONS)),
)
def test_coders_of_any_size_match_the_reference(
    instructions, batch, grid, inputs, outputs, widths, is_decoder, activation
):
    layout = CoderLayout(len(grid), inputs, outputs, tuple(widths), is_decoder, (), activation)
    grid = grid if is_decoder else [side * 2 ** len(widths) for side in grid]
    assert coder_difference(cpu.coder, coder_inputs(batch, grid, layout), layout) < TOLERANCE


@given(grids, st.sets(st.integers(0, 1), min_size=1), st.integers(1, 18), st.integers(1, 35), st.booleans())
def test_periodic_padding_matches_the_reference(instructions, grid, axes, latent, width, is_decoder):
    periodic = tuple({axis % len(grid) for axis in axes})
    assert rollout_difference(cpu.rollout, rollout_inputs(2, grid, latent, width, 2, 2), ROWS, (), periodic) < TOLERANCE
    layout = CoderLayout(len(grid), latent, 3, (width, 9), is_decoder, periodic)
    grid = grid if is_decoder else [4 * side for side in grid]
    assert coder_difference(cpu.coder, coder_inputs(2, grid, layout), layout) < TOLERANCE


@given(
    st.lists(st.sampled_from([1, 2, 3, 4]), min_size=3, max_size=3),
    st.sets(st.integers(0, 2)),
    st.integers(1, 9),
    st.sampled_from([3, 8, 16, 19]),
    st.booleans(),
)
def test_three_dimensions_match_the_reference(instructions, grid, axes, latent, width, is_decoder):
    periodic = tuple(axes)
    inputs = rollout_inputs(2, grid, latent, width, 2, 2)
    assert rollout_difference(cpu.rollout, inputs, ROWS, one_ghost(grid), periodic) < TOLERANCE
    layout = CoderLayout(3, latent, 3, (width, 16), is_decoder, periodic)
    grid = grid if is_decoder else [4 * side for side in grid]
    assert coder_difference(cpu.coder, coder_inputs(2, grid, layout), layout) < TOLERANCE


@pytest.mark.parametrize(("grid", "axis"), [((5,), 0), ((3, 5), 0), ((3, 5), 1), ((2, 2, 3), 2)])
def test_periodic_operations_commute_with_a_shift(grid, axis):
    start, dt, modulation, *weights = rollout_inputs(2, grid, 2, 4, 3, 2)
    layout = CoderLayout(len(grid), 2, 1, (4, 4), True, (axis,))
    _, *decoder = coder_inputs(2, grid, layout)

    def solution(z):
        return reference.coder(reference.rollout(z, dt, modulation, weights, ROWS, (), (axis,))[:, -1], decoder, layout)

    torch.testing.assert_close(solution(start.roll(1, axis + 1)), solution(start).roll(4, axis + 1))


@pytest.mark.parametrize("grid", [(16,), (4, 4)])
def test_gradients_of_more_images_than_their_queues_hold(instructions, threads, grid):
    threads(1)
    assert rollout_difference(cpu.rollout, rollout_inputs(3, grid, 1, 32, 13, 2), ROWS) < TOLERANCE


@pytest.mark.parametrize("channels", [8, 16, 19, 40])
@pytest.mark.parametrize("grid", [(4, 8), (8, 6), (8, 8), (12, 12), (24, 4), (8, 20), (20, 12), (4, 36)])
def test_winograd_on_both_axes_with_whole_and_partial_bands(instructions, grid, channels):
    assert rollout_difference(cpu.rollout, rollout_inputs(2, grid, 1, channels, 2, 2), ROWS) < TOLERANCE
    layout = CoderLayout(2, 1, 1, (channels, 17, channels), True)
    assert coder_difference(cpu.coder, coder_inputs(2, grid, layout), layout) < TOLERANCE


def test_the_comparison_notices_one_wrong_gradient():
    def skewed(start, dt, *others):
        return reference.rollout(start, dt + 1e-3 * (dt - dt.detach()), *others)

    assert rollout_difference(skewed, rollout_inputs(2, (16,), 1, 8, 3, 2), ROWS) > 10 * TOLERANCE


def test_patches_hold_neighbours():
    u = torch.arange(24.0).view(1, 4, 6, 1)
    assert reference.to_patches(u)[0, 1, 2].tolist() == [16, 17, 22, 23]
    assert torch.equal(reference.from_patches(reference.to_patches(u)), u)


@pytest.mark.parametrize("grid", [(8,), (4, 8)])
def test_weight_gradients_do_not_need_the_inputs(grid):
    layout = CoderLayout(len(grid), 1, 1, (8, 8), False)
    x, *weights = coder_inputs(2, grid, layout)
    weights = [weight.requires_grad_() for weight in weights]
    found, expected = (torch.autograd.grad(end.coder(x, weights, layout).sum(), weights) for end in (cpu, reference))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_the_references_gradients_are_its_derivatives():
    inputs = [tensor.double().requires_grad_() for tensor in rollout_inputs(2, (4,), 1, 2, 2, 2)]
    assert torch.autograd.gradcheck(lambda *x: reference.rollout(*x[:3], x[3:], ROWS), inputs)


@pytest.mark.parametrize("scale", [1e-6, 30, 1e30])
def test_activations_hold_far_from_one(instructions, scale):
    start, *others = rollout_inputs(2, (16,), 1, 8, 1, 1)
    path, expected = (
        end.rollout(scale * start, *others[:2], others[2:], TABLEAUX["euler"].rows) for end in (cpu, reference)
    )
    torch.testing.assert_close(path, expected)
    layout = CoderLayout(1, 1, 1, (8,), True)
    x, *weights = coder_inputs(2, (16,), layout)
    found, expected = (end.coder(scale * x, weights, layout) for end in (cpu, reference))
    assert (found - expected).abs().max() < 1e-5 * expected.abs().max()


def test_nan_stays_nan_and_stays_in_its_sample(instructions, threads):
    threads(1)
    start, dt, modulation, *weights = rollout_inputs(2, (5,), 1, 7, 4, 2)
    modulation[0, 1] = torch.nan
    path = cpu.rollout(start, dt, modulation, weights, ROWS)
    assert path[0, 2:].isnan().all()
    assert path[1].isfinite().all()
    for activation in reference.ACTIVATIONS:
        layout = CoderLayout(1, 1, 3, (7, 5), True, (), activation)
        x, *weights = coder_inputs(2, (5,), layout)
        x[0] = torch.nan
        assert cpu.coder(x, weights, layout).isnan().flatten(1).float().mean(1).tolist() == [1, 0]


def test_squareplus_has_the_values_of_right_triangles():
    x = torch.tensor([-12 / 5, -3 / 4, 0, 4 / 3], dtype=torch.float64, requires_grad=True)
    squareplus = reference.ACTIVATIONS["squareplus"]
    assert squareplus(x).tolist() == pytest.approx([-4 / 5, -1 / 2, 0, 2])
    assert torch.autograd.gradcheck(squareplus, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(squareplus, x)


def test_results_repeat_bit_for_bit_and_values_ignore_threads(threads):
    inputs = [tensor.requires_grad_() for tensor in rollout_inputs(5, (4, 4), 1, 32, 6, 2)]

    def run(count):
        threads(count)
        path = cpu.rollout(*inputs[:3], inputs[3:], ROWS)
        return [path, *torch.autograd.grad(path.square().sum(), inputs)]

    single = run(1)
    first = run(3)
    second = run(3)
    assert all(map(torch.equal, first, second))
    assert torch.equal(single[0], first[0])
    torch.testing.assert_close(single, first, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("batch", "steps"), [(0, 3), (2, 0)])
def test_empty_batches_and_rollouts(batch, steps):
    inputs = [tensor.requires_grad_() for tensor in rollout_inputs(batch, (16,), 1, 8, steps, 2)]
    path = dispatch.rollout(*inputs[:3], inputs[3:], ROWS, "cpu")
    start_gradient, *_, bias_gradient = torch.autograd.grad(path.sum(), inputs)
    assert path.shape == (batch, steps + 1, 16, 1)
    assert (start_gradient == 1).all()
    assert (bias_gradient == 0).all()


def test_strided_inputs():
    start, dt, modulation, *weights = rollout_inputs(4, (4, 4), 1, 8, 6, 2)
    arguments = (start[::2].transpose(1, 2), dt[::2, ::2], modulation[::2, ::2], weights, ROWS)
    torch.testing.assert_close(cpu.rollout(*arguments), reference.rollout(*arguments))


@pytest.mark.parametrize(
    ("index", "spoil", "message"),
    [
        (0, lambda x: x[:, :, 0], "start has shape"),
        (1, lambda x: x[1:], "dt has shape"),
        (2, lambda x: x[:, 1:], "modulation has shape"),
        (5, lambda x: x[1:], "first_weight has shape"),
        (1, torch.Tensor.double, "float64"),
    ],
)
def test_bad_tensors_are_named(index, spoil, message):
    inputs = rollout_inputs(2, (16,), 1, 8, 3, 2)
    inputs[index] = spoil(inputs[index])
    with pytest.raises(HpcLdmError, match=message):
        dispatch.rollout(*inputs[:3], inputs[3:], ROWS)


@pytest.mark.parametrize("slope_indices", [(0, 1), (0, 1, 3), (-1, 1, 2), (1, 2, 2)])
def test_bad_slope_indices_are_refused_twice(slope_indices):
    start, dt, modulation, *weights = rollout_inputs(2, (3,), 1, 8, 3, 2)
    with pytest.raises(HpcLdmError, match="its own slope"):
        dispatch.rollout(start, dt, modulation, weights, ROWS, slope_indices=slope_indices)
    with pytest.raises(ValueError, match=r"bad .*slope ind"):
        cpu.rollout(start, dt, modulation, weights, ROWS, slope_indices)


def test_the_cpp_guards_its_own_memory():
    start, dt, modulation, *weights = rollout_inputs(2, (16,), 1, 8, 3, 2)
    with pytest.raises(ValueError, match="bad weight vector"):
        cpu.rollout(start, dt, modulation, weights[:-1], ROWS)


def test_only_auto_falls_back_and_says_so_once(caplog):
    reason = "float64"
    dispatch._FALLBACKS.clear()
    start, dt, modulation, *weights = (tensor.double() for tensor in rollout_inputs(2, (16,), 1, 4, 2, 2))
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            path = dispatch.rollout(start, dt, modulation, weights, ROWS)
    assert [reason in message for message in caplog.messages] == [True]
    assert torch.equal(path, reference.rollout(start, dt, modulation, weights, ROWS))
    with pytest.raises(HpcLdmError, match=reason):
        dispatch.rollout(start, dt, modulation, weights, ROWS, "cpu")


def test_an_instruction_set_that_the_processor_lacks_is_refused(monkeypatch):
    monkeypatch.setenv(native.OVERRIDE, "sve")
    with pytest.raises(HpcLdmError, match="runs only"):
        native.chosen_instructions()


@given(
    st.integers(1, 110),
    st.integers(0, 20),
    st.integers(0, 9),
    st.sampled_from(list(TABLEAUX)),
    st.booleans(),
    st.sampled_from([0.7, 100]),
    st.integers(0, 3),
)
def test_a_dense_rollout_matches_the_reference(
    instructions, size, neurons, products, scheme, is_forced, limit, signals
):
    tableau = TABLEAUX[scheme]
    inputs, systems, factors = dense_inputs(size, neurons, products, len(tableau.b), is_forced, limit, signals)
    assert dense_difference(cpu_dense.rollout, inputs, systems, factors, tableau.rows) < 1e-9
    norms = cpu_dense.rollout(inputs, systems, factors, tableau.rows)[:, 1:].norm(dim=2)
    assert (norms <= inputs.limits[systems, None] + 1e-12).all()


def test_a_dense_rollout_has_the_derivatives_of_its_differences():
    inputs, systems, factors = dense_inputs(3, 2, 4, 2, True, 0.7, 2)

    def rollout(*tensors):
        return dispatch.dense_rollout(DenseInputs(*tensors), systems, factors, ROWS, "cpu")

    leaves = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(rollout, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(rollout, leaves, fast_mode=True)


@pytest.mark.parametrize(("systems", "factors"), [([0, 0, 0, 0, 3], ()), ([0] * 5, ((1, 4),)), ([0] * 4, ())])
def test_the_dense_kernel_refuses_what_would_read_past_an_array(systems, factors):
    inputs, *_ = dense_inputs(3, 0, len(factors), 2, False, 1)
    with pytest.raises(ValueError, match="was given a bad"):
        cpu_dense.rollout(inputs, torch.tensor(systems), factors, ROWS)
