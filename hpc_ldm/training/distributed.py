"""The processes of one training run."""

import gc
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.kernels.operators import flatten
from hpc_ldm.model.device import find_device
from hpc_ldm.training.rendezvous import is_under_torchrun

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class DistributedContext:
    """This process's device and place among the ranks. Its collectives also work for a lone process."""

    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def share(self) -> slice:
        """This rank's part of anything that is dealt out. Parts may differ by one: nothing is padded."""
        return slice(self.rank, None, self.size)

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        kind = nn.parallel.DistributedDataParallel
        is_recent = "forward_sync_buffers" in signature(kind).parameters  # torch 2.13 renamed it.
        constant_buffers: dict[str, Any] = {"forward_sync_buffers" if is_recent else "broadcast_buffers": False}
        return kind(module, gradient_as_bucket_view=True, **constant_buffers)

    def sum(self, values: Tensor) -> Tensor:
        """Adds `values` over all ranks. No gradient passes through it."""
        return self.begin_sum(values)()

    def begin_sum(self, values: Tensor) -> Callable[[], Tensor]:
        """Starts a `sum`, and returns the function that waits for it."""
        if self.size == 1:
            return values.detach
        total = values.detach().to(self.device, copy=True, memory_format=torch.contiguous_format)
        work = distributed.all_reduce(total, async_op=True)

        def finished() -> Tensor:
            work.wait()
            return total.to(values.device)

        return finished

    def on_leader(self, action: Callable[[], _Value]) -> _Value:
        """Every rank gets the result, or the error."""
        box: list[Any] = [None]
        if self.leads:
            try:
                box[0] = action()
            except HpcLdmError as error:
                box[0] = error
        if self.size > 1:
            distributed.broadcast_object_list(box, 0)
        if isinstance(box[0], HpcLdmError):
            raise box[0]
        return box[0]

    def on_each(self, action: Callable[[], _Value]) -> list[_Value]:
        """Every rank acts, and gets all ranks' results, or the first of their errors."""

        def attempt(_: int) -> Any:
            try:
                return action()
            except HpcLdmError as error:
                return error

        results = self.map(attempt, range(self.size))
        if error := next((result for result in results if isinstance(result, HpcLdmError)), None):
            raise error
        return results

    def map(self, function: Callable[[Any], _Value], items: Sequence[Any]) -> list[_Value]:
        """Each rank does its share, and gets every result."""
        shares: list[Any] = [[function(item) for item in items[self.share]]] * self.size
        if self.size > 1:
            distributed.all_gather_object(shares, shares[0])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    @torch.no_grad()
    def copy_from_leader(self, tensors: Sequence[Tensor]) -> None:
        if self.size > 1 and tensors:
            flat = flatten(tensors).to(self.device)
            distributed.broadcast(flat, 0)
            flat = flat.to(tensors[0].device)
            for tensor, values in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(values.view_as(tensor))


def open_group(device: torch.device, **options: Any) -> None:
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # DDP imports this module, whose default arguments would hold a group that is open by then for ever.
    import_module("torch.distributed.nn")
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", **options)


@contextmanager
def process_group(device: torch.device, **options: Any) -> Iterator[None]:
    """Opens the default group. It stays open after an error, because NCCL closes it only when every rank does."""
    open_group(device, **options)
    try:
        yield
    except SystemExit:  # The ranks have agreed to stop.
        _close_group()
        raise
    _close_group()


def _close_group() -> None:
    """Ends gloo's threads too. One that frees a tensor while Python exits aborts a rank that has done its work."""
    gc.collect()  # A DDP module in a cycle of references would keep the group alive.
    distributed.destroy_process_group()


@contextmanager
def distributed_context(device_name: str | torch.device) -> Iterator[DistributedContext]:
    """Joins the group that torchrun describes, or one that the caller has opened."""
    opens = not distributed.is_initialized() and is_under_torchrun()
    device = find_device(device_name, tries=not (opens or distributed.is_initialized()))
    if device.type == "cuda":
        device = find_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device.index is None else device)
        torch.cuda.set_device(device)
    with process_group(device) if opens else nullcontext():
        if distributed.is_initialized():
            yield DistributedContext(device, distributed.get_rank(), distributed.get_world_size())
        else:
            yield DistributedContext(device)
