"""Work and memory follow the job. These tests count, and benchmarks/batches.py measures."""

import numpy as np
import pytest
import torch
from matplotlib.collections import QuadMesh
from support import RELEASED, decaying_waves, tiny, written
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hpc_ldm
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.report.examples import shown_examples
from hpc_ldm.evaluation.report.solution_plots import line_figure
from hpc_ldm.model import integration, pieces


class NewTensors(TorchDispatchMode):
    """The sizes in bytes of the tensors that torch makes."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        result = operator(*arguments, **(keywords or {}))
        if not (operator.is_view or operator._schema.is_mutable):
            self.sizes += [item.nbytes for item in tree_leaves(result) if isinstance(item, torch.Tensor)]
        return result


@pytest.mark.parametrize("method", ["predict", "latent"])
@pytest.mark.parametrize("format_1", [False, True])
def test_work_is_linear_in_the_batch_and_only_the_result_grows(pair_run, monkeypatch, method, format_1):
    monkeypatch.setattr(pieces, "_VALUES_A_PIECE", 2**12)
    monkeypatch.setattr(integration, "_STEPS_PER_CALL", 64)
    run = RELEASED / "v1/line" if format_1 else pair_run
    one = hpc_ldm.open_dataset(run / "data")["train"][1]
    query = getattr(hpc_ldm.load(run), method)
    t = one.t[0] + 0.7 * (one.t[1] - one.t[0]) * np.arange(32)
    sizes = []
    query(one.u[0], t, [one.mu])  # The first packs the weights.
    for batch in (32, 320):
        with NewTensors() as made:
            result = query(one.u[0], t, np.tile(one.mu, (batch, 1)))
        made.sizes.remove(result.nbytes)
        sizes.append(made.sizes)
    assert sum(sizes[1]) <= 10.1 * sum(sizes[0])
    assert max(sizes[1]) == max(sizes[0])


def test_a_figure_draws_no_more_values_than_it_has_pixels(tmp_path):
    hpc_ldm.write_dataset(tmp_path / "data", decaying_waves(3, (2048,), times=3))
    model = hpc_ldm.train(tmp_path / "data", tmp_path, tiny(), device="cpu")._model
    (one,) = decaying_waves(1, (2048,), times=600)
    store = DatasetStore(written(tmp_path / "long", {"test": [one], "train": [one]}))
    domain = Domain(Geometry(), (2048,))
    (example,) = shown_examples(NumpyModel(model), store, domain, {"test": 0}, None)
    figure = line_figure(example, domain, ["u"], [])
    meshes = [item.get_array() for axes in figure.axes[:4] for item in axes.collections if isinstance(item, QuadMesh)]
    assert [mesh.shape for mesh in meshes] == [(512, 512)] * 4
    np.testing.assert_array_equal(meshes[0][[0, -1]][:, [0, -1]], one.u[[0, -1]][:, [0, -1], 0].astype("f4"))
