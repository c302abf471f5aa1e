"""A GPU refuses tensors that were left on the CPU, and copies make the host wait. The meta device stands in for it."""

import threading
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from support import SMALL_ADR, SMALL_BURGERS, changed, decaying_waves, modal, tiny, trainer_of
from torch.overrides import TorchFunctionMode
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hpc_ldm
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.kernels import gpu
from hpc_ldm.training import window_loader
from hpc_ldm.training.batch import StagedBatch
from hpc_ldm.training.distributed import DistributedContext
from hpc_ldm.training.optimizer import REFRESH_STEPS

META = torch.device("meta")
aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Literals(TorchFunctionMode):
    """Lists the Python data that becomes a tensor on the device. For the meta device, no operator copies it."""

    def __init__(self, transfers):
        super().__init__()
        self._transfers = transfers

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        name = getattr(function, "__name__", "")
        if name in ("__getitem__", "__setitem__") and arguments[0].is_meta:
            indices = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            self._transfers += ["upload" for index in indices if isinstance(index, list | tuple | np.ndarray)]
        elif name in ("tensor", "new_tensor", "as_tensor") and result.is_meta:
            self._transfers.append("upload")
        return result


class LikeCuda(TorchDispatchMode):
    """CUDA's rules: only copies, indices and lone numbers may come from the CPU. It lists what would block the host."""

    def __init__(self):
        super().__init__()
        self.operators = set()
        self.transfers = []
        self._literals = Literals(self.transfers)

    def __enter__(self):
        self._literals.__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._literals.__exit__(*error)

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        keywords = keywords or {}
        self.operators.add(operator.name())
        tensors = [item for item in tree_leaves((arguments, keywords)) if isinstance(item, torch.Tensor)]
        mixes = len({tensor.device for tensor in tensors if tensor.ndim}) > 1
        is_on_device = bool(tensors) and tensors[0].is_meta
        target = keywords.get("device")
        if operator is aten._local_scalar_dense.default and is_on_device:
            self.transfers.append("read-back")
            return 0.5
        if operator is aten._to_copy.default and target and is_on_device != (target == META):
            if is_on_device:
                self.transfers.append("read-back")
                return torch.full(tensors[0].shape, 0.5, dtype=tensors[0].dtype)
            self.transfers.append("queued upload" if keywords.get("non_blocking") else "upload")
        elif mixes:
            assert operator is aten.copy_.default or (operator.overloadpacket in INDEXING and is_on_device), (
                f"{operator} mixes devices"
            )
            self.transfers.append("upload")
        return operator(*arguments, **keywords)


def test_the_rules_catch_a_stray_tensor_and_each_kind_of_transfer():
    x = torch.ones(2, 2, device=META)
    with LikeCuda(), pytest.raises(AssertionError, match="mixes"):
        x @ torch.ones(2, 2)
    with LikeCuda() as rules:
        (x.new_tensor([1.0]), torch.ones(2).to(META), x[:, [1, 0]], x[torch.arange(2)], x.copy_(torch.ones(2)))
        (x.sum().item(), x.tolist(), bool(x.any()), 2 * x + torch.arange(2, device=META))
    assert rules.transfers == 5 * ["upload"] + 3 * ["read-back"]


@pytest.fixture(scope="module")
def datasets(burgers_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    hpc_ldm.generate(changed(SMALL_ADR, problem={"nodes": 32, "steps": 60}), folder / "adr")
    gaps = np.cumsum([1, 1, 1, 5, 1, 1, 3, 1] * 3) / 40
    runs = [hpc_ldm.Trajectory(t=gaps, mu=one.mu, u=one.u) for one in decaying_waves(6, fields=2, times=len(gaps))]
    hpc_ldm.write_dataset(folder / "gaps", runs)
    places = np.random.default_rng(0).random((32, 2))
    hpc_ldm.write_dataset(folder / "mesh", decaying_waves(6), coords=places)
    hpc_ldm.write_dataset(folder / "inputs", (replace(one, inputs=np.sin(one.t * one.mu)) for one in decaying_waves(6)))
    return {"burgers": burgers_data} | {name: folder / name for name in ("adr", "gaps", "mesh", "inputs")}


CASES = {
    "burgers": ("burgers", SMALL_BURGERS),
    "adr": ("adr", SMALL_ADR),
    "periodic time": (
        "burgers",
        changed(SMALL_BURGERS, model={"time_input": "periodic", "period": 1.0}, train={"interpolation": 4}),
    ),
    "the paper's encodings": (
        "burgers",
        changed(
            SMALL_BURGERS,
            model={"time_input": "sinusoidal", "parameter_input": "sinusoidal", "embedding": 0, "boundary": "zero"},
            train={"loss": "squared", "memory": 3.5e-5},
        ),
    ),
    "gaps": (
        "gaps",
        changed(tiny(999, window=12, curvature=0.1), model={"second_order": True, "boundary": "periodic"}),
    ),
    "mesh": ("mesh", changed(tiny(999), model={"modes": 2, "fast_start": 0.1})),
    "inputs": ("inputs", tiny(999, stride=2, curvature=0.1)),
}


def transfers_of_a_step(trainer):
    """The first step puts the tables on the device. The counted one also renews the optimiser's bases."""
    with LikeCuda() as rules:
        trainer.step(99)
        rules.transfers.clear()
        trainer.optimizer.steps = REFRESH_STEPS - 1
        trainer.step_and_vote(100, (False, True))
    return rules


@pytest.mark.parametrize(("case", "backend"), [*((case, "auto") for case in CASES), ("burgers", "reference")])
def test_a_step_stays_on_the_device_and_waits_for_it_once(datasets, monkeypatch, case, backend):
    monkeypatch.setattr(gpu, "unsupported", lambda *_: None)  # Its check needs values.
    data, config = CASES[case]
    with LikeCuda():
        trainer = trainer_of(datasets[data], config, backend, META)
    rules = transfers_of_a_step(trainer)
    assert rules.transfers == ["queued upload", "read-back"]
    assert "aten::linalg_qr" in rules.operators
    assert ("hpc_ldm::gpu_launch_rollout_backward" in rules.operators) == (backend == "auto")
    assert {tensor.device for tensor in trainer.optimizer.state().values()} == {META}


@pytest.fixture
def one_of_two_ranks(monkeypatch):
    """PyTorch's fake group takes meta tensors. DDP does not, and adds no transfer of ours."""
    torch.distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    monkeypatch.setattr(DistributedContext, "wrap", lambda _, module: module)
    yield DistributedContext(META, 0, 2)
    torch.distributed.destroy_process_group()


def test_several_ranks_add_no_wait(datasets, monkeypatch, one_of_two_ranks):
    monkeypatch.setattr(gpu, "unsupported", lambda *_: None)
    with LikeCuda():
        trainer = trainer_of(datasets["burgers"], SMALL_BURGERS, "auto", META, one_of_two_ranks)
    rules = transfers_of_a_step(trainer)
    assert rules.transfers == ["queued upload", "read-back"]
    assert {"c10d::allreduce_", "c10d::broadcast_"} <= rules.operators


def test_a_modal_model_needs_the_device_only_for_one_sum(datasets, one_of_two_ranks, monkeypatch):
    monkeypatch.setattr(DistributedContext, "map", lambda _, function, items: list(map(function, items)))
    with LikeCuda() as rules:
        trainer = trainer_of(datasets["burgers"], modal(999), "auto", torch.device("cpu"), one_of_two_ranks)
        rules.transfers.clear()
        trainer.step(0)
    assert rules.transfers == ["upload", "read-back"]


def test_the_next_batch_is_packed_ahead_and_unpacks_to_its_windows(datasets, monkeypatch):
    threads = {}

    def draw(*arguments, **keywords):
        threads[arguments[-1]] = threading.current_thread()
        return draw_windows(*arguments, **keywords)

    monkeypatch.setattr(window_loader, "draw_windows", draw)
    trainer = trainer_of(datasets["gaps"], CASES["gaps"][1], "reference", torch.device("cpu"))
    loader = window_loader.WindowLoader(trainer.training_set, trainer.settings, trainer.context, trainer.model.to(META))
    assert loader(0).t.is_meta and loader(1).t.is_meta
    assert threads[0] is threading.current_thread() is not threads[1]

    windows = draw_windows(trainer.training_set, trainer.settings, 100, with_slopes=True)
    assert windows.step_counts.max() > 1
    staged = StagedBatch(windows, META)
    found = {name: tensor.numpy() for name, tensor in staged.unpacked(staged.packed.clone()).items()}
    np.testing.assert_equal(found | {"inputs": None}, asdict(windows))
