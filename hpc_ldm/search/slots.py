"""What a trial needs of Ray's nodes, and how many trials they run at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.search.sweep import SearchSettings


@dataclass(frozen=True)
class Slots:
    """The places for trials. Each has the resources `needs`."""

    needs: dict[str, float]
    on_nodes: list[int]

    @staticmethod
    def of(search: SearchSettings, nodes: Sequence[Mapping[str, float]]) -> "Slots":
        """Refuses more than any node has, for which Ray would wait for ever."""
        gpus = search.gpus
        if gpus is None:
            gpus = 1 if any(node.get("GPU") for node in nodes) else 0
        needs = {"CPU": float(search.workers * search.cpus), "GPU": float(search.workers * gpus)}
        # Slurm gives a job one core a node by default. Workers then share it, so that no GPU is left idle.
        if gpus and search.cpus == 1 and any(node.get("CPU", 0) * gpus < node.get("GPU", 0) for node in nodes):
            needs["CPU"] = 0.0
        on_nodes = [
            min(math.floor(node.get(name, 0) / amount + 1e-9) for name, amount in needs.items() if amount)
            for node in nodes
        ]
        if needs["GPU"] < 1 and gpus:  # A share cannot span two GPUs.
            most = (int(node.get("GPU", 0)) * math.floor(1 / gpus + 1e-9) for node in nodes)
            on_nodes = list(map(min, on_nodes, most))
        if not any(on_nodes):
            raise HpcLdmError(
                f"A trial needs {needs['CPU']:g} CPU(s) and {needs['GPU']:g} GPU(s), and no node has so many. "
                "Lower search.workers, search.cpus or search.gpus."
            )
        return Slots(needs, on_nodes)

    @property
    def count(self) -> int:
        return sum(self.on_nodes)

    def busy_gpus(self, trials: int) -> int:
        """Counts the GPUs that so many trials keep busy at a time."""
        running = min(self.count, trials)
        share = self.needs["GPU"]
        return math.ceil(running / math.floor(1 / share + 1e-9) if 0 < share < 1 else running * share)
