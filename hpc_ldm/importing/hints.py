"""What the other flags say about the files of --snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hpc_ldm.importing.axes import Evidence, Groups
from hpc_ldm.importing.tables import Decimal, Table


@dataclass(frozen=True)
class Hints:
    """The flags that guide the reading. Whoever acts on one adds it to `used`, so that the rest get a warning."""

    groups: Groups | None = None
    sizes: Mapping[str, int] = field(default_factory=dict)
    params: Table | None = None
    evidence: Evidence = field(default_factory=dict)
    decimal: Decimal | None = None
    has_reference_mesh: bool = False  # With --coords, the files' own nodes may lie anywhere.
    prefers_cells: bool = False
    used: set[str] = field(default_factory=set)

    def counts(self, trajectories: int) -> bool:
        """Tells whether --size, or else --params, says that there are so many trajectories."""
        if "trajectory" in self.sizes:
            return self.sizes["trajectory"] == trajectories
        return self.params is not None and trajectories > 1 and trajectories in self.params.sizes()

    def sizes_for(self, groups: Groups) -> dict[str, int]:
        """Gives an array its sizes. If it has no axis of trajectories, their number is that of all the files."""
        has_trajectories = any("trajectory" in group for group in groups)
        sizes = {name: size for name, size in self.sizes.items() if name != "trajectory" or has_trajectories}
        self.used.update(f"--size {name}" for name in sizes)
        return sizes
