"""The public interface. Lines may be added to released/interface.txt, and none may go."""

import inspect
import re

import interface
import numpy as np
import pytest
from support import RELEASED, SMALL_BURGERS, snapshots

import hpc_ldm

LINES = (RELEASED / "interface.txt").read_text().splitlines()
RELEASED_CALLS = [line for line in LINES if line.endswith(")")]


def signature_of(line):
    return inspect.signature(eval(f"lambda {line.partition('(')[2][:-1]}: None"))


def assert_binds_as_released(released, today):
    """Tries the fewest arguments, all by keyword and all by position. Each must reach the parameter of its name."""
    parameters = released.parameters.values()
    required = {one.name: one.name for one in parameters if one.default is one.empty}
    positional = [one.name for one in parameters if one.kind != one.KEYWORD_ONLY]
    keyword_only = {one.name: one.name for one in parameters if one.kind == one.KEYWORD_ONLY}
    everything = {one.name: one.name for one in parameters}
    for arguments, keywords in (((), required), ((), everything), (positional, keyword_only)):
        then, now = (signature.bind(*arguments, **keywords) for signature in (released, today))
        then.apply_defaults()
        now.apply_defaults()
        assert then.arguments.items() <= now.arguments.items()


@pytest.mark.parametrize("line", RELEASED_CALLS)
def test_a_released_call_still_binds(line):
    assert_binds_as_released(signature_of(line), inspect.signature(interface.calls()[line.partition("(")[0]]))


@pytest.mark.parametrize("today", ["f(a, b=1, d=2, *, c=0)", "f(a, b=1, *, c=0, d=2)", "f(a=0, b=1, c=0)"])
def test_an_optional_argument_may_be_added(today):
    assert_binds_as_released(signature_of("f(a, b=1, *, c=0)"), signature_of(today))


@pytest.mark.parametrize(
    "today",
    [
        "f(a, b=1)",
        "f(a, b=1, *, c=0, d)",
        "f(a, d=2, b=1, *, c=0)",
        "f(a, b=2, *, c=0)",
        "f(a, *, b=1, c=0)",
        "f(a, /, b=1, *, c=0)",
        "f(x, b=1, *, c=0)",
    ],
)
def test_a_change_that_breaks_a_caller_is_caught(today):
    with pytest.raises((AssertionError, TypeError)):
        assert_binds_as_released(signature_of("f(a, b=1, *, c=0)"), signature_of(today))


def test_what_was_released_is_offered_and_nothing_else():
    offered = {*interface.TYPES, *interface.calls(), *interface.flags(), *interface.settings()}
    assert offered == {line.partition("(")[0] for line in LINES}


def test_a_public_docstring_gives_every_argument():
    for name, function in interface.calls().items():
        described = re.findall(r"(?m)^ +(\w+): ", inspect.getdoc(function))
        assert described == list(inspect.signature(function).parameters), name


def test_generate_returns_the_dataset_that_the_command_makes(burgers_data, tmp_path):
    dataset = hpc_ldm.generate(SMALL_BURGERS, str(tmp_path / "data"))
    assert {name: len(split) for name, split in dataset.items()} == {"train": 8, "val": 2, "interp": 3, "extrap": 2}
    np.testing.assert_equal(dataset["extrap"][1].u, snapshots(burgers_data)["extrap"][1])
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"no \[problem\]"):
        hpc_ldm.generate({}, tmp_path / "other")


def test_surrogate_is_the_type_of_a_loaded_model_and_is_not_called():
    assert isinstance(hpc_ldm.load("adr"), hpc_ldm.Surrogate)
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"hpc_ldm\.load"):
        hpc_ldm.Surrogate("adr")
