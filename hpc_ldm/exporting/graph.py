"""Builds the ONNX graph: a loop over the times, and within it a loop over the steps.

Torch exports the traced program. Each of its nodes then goes into the outermost loop whose values it needs, so what
depends only on the parameters is computed once.
"""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import onnx
import torch
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, numpy_helper
from onnx.helper import make_graph, make_model, make_node, make_tensor_value_info

from hpc_ldm.exporting.program import Arguments, QueryProgram, Results
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel

_OPSET = 18


class _Part(IntEnum):
    """Where a node runs: once, before a gap's steps, at each of them, or after them."""

    QUERY = 0
    GAP = 1
    STEP = 2
    SNAPSHOT = 3


_PARTS = {
    "gap": _Part.GAP,
    "gap_inputs": _Part.GAP,
    "is_first": _Part.GAP,
    "step": _Part.STEP,
    "state": _Part.STEP,
    "reached": _Part.SNAPSHOT,
}


def onnx_model(model: LatentDynamicsModel) -> ModelProto:
    """Returns the graph from u0, t, mu and perhaps the inputs to u. The model must have the reference back end."""
    program = QueryProgram(model)
    with _quiet(), torch.no_grad():
        exported = torch.onnx.export(
            program.eval(),
            tuple(program.example()),
            input_names=Arguments._fields,
            output_names=Results._fields,
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert exported is not None
    traced = exported.model_proto
    whole = make_model(_with_loops(traced.graph, len(model.spec.inputs)), opset_imports=traced.opset_import)
    whole.ir_version = onnx.helper.find_min_ir_version_for(traced.opset_import)
    return whole


def _with_loops(traced: GraphProto, inputs: int) -> GraphProto:
    nodes = _by_part(traced.node)
    given = {value.name: value for value in traced.input}
    state = given["state"]
    u0 = given["u0"].type.tensor_type
    shape = [side.dim_value for side in u0.shape.dim]
    steps = _body(
        "step",
        [*nodes[_Part.STEP]],
        [state, _renamed(state, "stepped_before")],
        [_renamed(state, "next_state"), _renamed(state, "stepped")],
    )
    gaps = _body(
        "time",
        [
            make_node("Add", ["time", "back"], ["unclipped_rows"]),
            make_node("Max", ["unclipped_rows", "zero"], ["gap_rows"]),
            make_node("Equal", ["time", "zero"], ["is_first"]),
            make_node("Gather", ["t", "gap_rows"], ["gap"]),
            *([make_node("Gather", ["inputs", "gap_rows"], ["gap_inputs"])] if inputs else []),
            *nodes[_Part.GAP],
            make_node("Add", ["earlier", "fault"], ["entering"]),
            make_node("Loop", ["step_count", "", "entering", "entering"], ["later", "reached"], body=steps),
            *nodes[_Part.SNAPSHOT],
        ],
        [_renamed(state, "earlier")],
        [_renamed(state, "later"), make_tensor_value_info("snapshot", u0.elem_type, shape)],
    )
    arguments = [
        make_tensor_value_info("u0", u0.elem_type, shape),
        make_tensor_value_info("t", TensorProto.DOUBLE, ["times"]),
        make_tensor_value_info("mu", TensorProto.DOUBLE, [given["mu"].type.tensor_type.shape.dim[0].dim_value]),
        *([make_tensor_value_info("inputs", TensorProto.DOUBLE, ["times", inputs])] if inputs else []),
    ]
    constants = {"zero": 0, "back": [-1, 0]}
    return make_graph(
        [
            make_node("Gather", ["t", "zero"], ["first_time"]),
            make_node("Size", ["t"], ["time_count"]),
            *nodes[_Part.QUERY],
            make_node("Loop", ["time_count", "", "start"], ["last", "u"], body=gaps),
        ],
        "surrogate",
        arguments,
        [make_tensor_value_info("u", u0.elem_type, ["times", *shape])],
        [*traced.initializer, *(numpy_helper.from_array(np.array(x, np.int64), name) for name, x in constants.items())],
    )


def _by_part(nodes: Sequence[NodeProto]) -> dict[_Part, list[NodeProto]]:
    parts = dict(_PARTS)
    found: dict[_Part, list[NodeProto]] = {part: [] for part in _Part}
    for node in nodes:
        part = max((parts.get(name, _Part.QUERY) for name in node.input), default=_Part.QUERY)
        parts |= dict.fromkeys(filter(None, node.output), part)
        del node.metadata_props[:]  # They hold the paths of this installation's source files.
        found[part].append(node)
    return found


def _body(
    counter: str, nodes: list[NodeProto], carried: list[ValueInfoProto], results: list[ValueInfoProto]
) -> GraphProto:
    """Makes the body of a loop that runs a given number of times."""
    running, goes_on = (make_tensor_value_info(f"{counter}_{end}", TensorProto.BOOL, []) for end in ("in", "out"))
    arguments = [make_tensor_value_info(counter, TensorProto.INT64, []), running, *carried]
    nodes = [make_node("Identity", [running.name], [goes_on.name]), *nodes]
    return make_graph(nodes, f"each_{counter}", [_renamed(one, one.name) for one in arguments], [goes_on, *results])


def _renamed(value: ValueInfoProto, name: str) -> ValueInfoProto:
    return onnx.helper.make_value_info(name, value.type)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter reports on its own internals, and on libraries that we do not use."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
