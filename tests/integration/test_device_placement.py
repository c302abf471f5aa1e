"""A GPU refuses tensors that were left on the CPU. The meta device stands in for one."""

import pytest
import torch
from support import SMALL_BURGERS, changed, trainer_of
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hpc_ldm.kernels import gpu
from hpc_ldm.training.optimizer import REFRESH_STEPS

META = torch.device("meta")
aten = torch.ops.aten


class OneDevice(TorchDispatchMode):
    """CUDA's rule: only copies, indices and lone numbers may come from the CPU."""

    def __init__(self):
        super().__init__()
        self.operators = set()

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        self.operators.add(operator.name())
        if operator is aten._local_scalar_dense.default and arguments[0].is_meta:
            return 0.5
        indexing = operator.overloadpacket in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
        checked = (arguments[0], arguments[2:]) if indexing and arguments[0].is_meta else (arguments, keywords)
        devices = {item.device for item in tree_leaves(checked) if isinstance(item, torch.Tensor) and item.ndim}
        assert len(devices) < 2 or operator is aten.copy_.default, f"{operator} mixes {devices}"
        return operator(*arguments, **(keywords or {}))


def test_the_rule_catches_a_stray_tensor():
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, 2, device=META) @ torch.ones(2, 2)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model": {"time_input": "periodic", "period": 1.0, "boundary": "zero"}, "train": {"interpolation": 4}},
        {
            "model": {"time_input": "sinusoidal", "parameter_input": "sinusoidal", "embedding": 0},
            "train": {"loss": "squared"},
        },
    ],
)
def test_a_whole_training_step_stays_on_the_device(burgers_data, monkeypatch, changes):
    monkeypatch.setattr(gpu, "unsupported", lambda *_: None)  # its check needs values
    with OneDevice() as rule:
        trainer = trainer_of(burgers_data, changed(SMALL_BURGERS, **changes), "auto", META)
        trainer.optimizer.steps = REFRESH_STEPS - 1
        trainer.step(100)
    assert {"hpc_ldm::gpu_launch_rollout", "hpc_ldm::gpu_launch_rollout_backward", "aten::linalg_qr"} <= rule.operators
    assert {tensor.device for tensor in trainer.optimizer.state().values()} == {META}
