"""Runs of time steps on a mesh, as solvers write them for ParaView."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_ldm.data.trajectory import check_times, real_array
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.blocks import Block, Cache, Step
from hpc_ldm.importing.field_choice import FieldChoice, Probe, choose_fields
from hpc_ldm.importing.file_refs import reading
from hpc_ldm.importing.frames import CELLS, Frame, frame_of, is_generated, require_names
from hpc_ldm.importing.grouping import Run, times_of
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories, check_size, empty_snapshots, real
from hpc_ldm.importing.node_matching import order_of, reference_advice
from hpc_ldm.importing.placement import Placement, flags_of, placement_of
from hpc_ldm.importing.read_ahead import read_ahead

log = logging.getLogger(__name__)

_LARGE_STEP = 2**15  # Files of fewer values than this take longer to open once more than to read.


def own_times(steps: Sequence[Step]) -> list[float] | None:
    """Returns the steps' times, if they all have one."""
    times = [step.time for step in steps if step.time is not None]
    if len(times) < len(steps):
        if times:
            lacking = next(step for step in steps if step.time is None)
            log.warning("%s gives no time, so the other steps' times are not used.", lacking.origin)
        return None
    return real_array(times, f"The time from {steps[0].origin} on: t", np.float64).tolist()


@dataclass(frozen=True)
class _Steps:
    """One run's steps. Each time may be held by several."""

    moments: Sequence[Sequence[Step]]
    key: str | None

    def blocks(self, time: int, cache: Cache) -> list[Block]:
        blocks = []
        for step in self.moments[time]:
            with reading(step.origin):
                blocks += step.read(cache)
        return blocks

    def frame(self, time: int, cache: Cache) -> Frame:
        origin = self.moments[time][-1].origin
        # A series that holds every time twice is no restart.
        may_repeat = len(self.moments[time]) > min(map(len, self.moments[:2] + self.moments[-1:]))  # type: ignore[operator]
        with reading(origin):
            return frame_of(origin, self.blocks(time, cache), self.key, may_repeat)


class SeriesFinder:
    """Makes trajectories of steps. Runs with the same mesh and arrays share what was found out about the first."""

    def __init__(self, hints: Hints, key: str | None) -> None:
        self._hints = hints
        self._key = key
        self._known: list[tuple[list[tuple[str, str]], FieldChoice, Placement]] = []
        self._files: list[list[Path]] = []  # These are each run's, in the order in which runs are read.

    def trajectories(
        self, name: str | None, kind: str, steps: Sequence[Step], runs: Sequence[Run], t: Sequence[float] | None
    ) -> list[LazyTrajectories]:
        """`name` is that of the file which lists the steps, if there is one."""
        times = times_of(runs, t, self._hints)
        parts = []
        for index, run in enumerate(runs):
            moments = [[steps[place] for place in moment] for moment in run]
            origin = f"{name}, run {index}" if name and len(runs) > 1 else name or moments[0][0].origin
            if times:
                check_times(times[index], f"The time in {origin}")
            parts.append(self._trajectory(origin, kind, _Steps(moments, self._key), times[index] if times else None))
        return parts

    def _trajectory(self, origin: str, kind: str, steps: _Steps, t: np.ndarray | None) -> LazyTrajectories:
        with Cache() as cache:
            first = steps.frame(0, cache)
            if not first.arrays:  # A solver may write the mesh alone at first, or a field only once it has computed it.
                later = min(1, len(steps.moments) - 1)
                require_names(steps.moments[later][-1].origin, steps.blocks(later, cache), self._key)
                log.warning("%s lacks the field, so the run starts with the next step.", first.origin)
                steps = replace(steps, moments=steps.moments[1:])
                t = None if t is None else t[1:]
                first = steps.frame(0, cache)
            choice, placement = self._layout(origin, steps, first, cache)
        check_size(origin, 1, len(steps.moments), math.prod(placement.space.values()), len(choice.fields))
        run = _Run(steps, choice, placement, self._hints.has_reference_mesh)
        is_large = placement.row_count * len(choice.fields) >= _LARGE_STEP
        number = len(self._files)
        self._files.append([step.file for moment in steps.moments for step in moment if step.file and is_large])
        return LazyTrajectories(
            f"{kind}, at the cells' centres" if choice.place == CELLS else kind,
            [origin],
            [len(steps.moments)],
            placement.space,
            choice.fields,
            lambda indices: (self._read(run, number) for _ in indices),
            None if t is None else [t],
            geometry=placement.geometry,
            locate=lambda _, time, __: steps.moments[time][-1].origin,
            generic_fields=choice.generic_fields,
        )

    def _read(self, run: "_Run", number: int) -> np.ndarray:
        read_ahead([file for files in self._files[number : number + 2] for file in files])
        return run.read()

    def _layout(self, origin: str, steps: _Steps, first: Frame, cache: Cache) -> tuple[FieldChoice, Placement]:
        names = list(first.arrays)
        for known_names, choice, placement in self._known:
            if known_names == names and placement.fits(first.meshes):
                return choice, placement
        last = len(steps.moments) - 1
        if self._key:
            require_names(steps.moments[last][-1].origin, steps.blocks(last, cache), self._key)
        frames = [first, *(steps.frame(time, cache) for time in sorted({min(1, last), last} - {0}))]
        if lacking := [frame for frame in frames if not frame.arrays]:
            raise _lacks(lacking[0], names[0][1], first.origin)
        probes = list(map(_probe, frames))
        choice = choose_fields(origin, probes, self._key, self._hints.prefers_cells)
        if first.left_out:
            log.info("%s: blocks of fewer dimensions are left out: %s.", origin, ", ".join([*first.left_out][:8]))
        if others := sorted({one for own in first.left_out.values() for one in own} - {one for _, one in names}):
            log.warning("%s: only those blocks hold %s. FILE:NAME takes one.", origin, ", ".join(others))
        samples = [
            probe[choice.place, name]
            for frame, probe in zip(frames, probes, strict=True)
            for name in choice.names_in(frame)
            if len(probe[choice.place, name]) == sum(mesh.node_count for mesh in first.meshes)
        ]
        with reading(first.origin):
            fitting = (known for *_, known in self._known if known.place == choice.place and known.fits(first.meshes))
            placement = next(fitting, None) or placement_of(first.origin, first.meshes, choice.place, samples)
        self._known = [(names, choice, placement), *self._known[:7]]
        return choice, placement


def _probe(frame: Frame) -> Probe:
    with reading(frame.origin):
        return {name: np.array(read()) for name, read in frame.arrays.items()}


def _lacks(frame: Frame, name: str, first: str) -> HpcLdmError:
    if place := next((place for place, one in frame.arrays if one == name), None):
        return HpcLdmError(f"{frame.origin} has {name!r} only for its {place}, unlike {first}. Save all steps alike.")
    held = ", ".join(dict.fromkeys(one for _, one in frame.arrays))
    remedy = f"Name only fields that every step has, as in FILE:A,B. It has {held}" if held else "Leave that step out"
    return HpcLdmError(f"{frame.origin} lacks the values of {name!r} that {first} has. {remedy}.")


@dataclass(frozen=True)
class _Run:
    """A run that is ready to be read."""

    steps: _Steps
    choice: FieldChoice
    placement: Placement
    has_reference: bool

    @property
    def _first(self) -> str:
        return self.steps.moments[0][-1].origin

    def read(self) -> np.ndarray:
        space = self.placement.space.values()
        u = empty_snapshots(len(self.steps.moments), [math.prod(space)], len(self.choice.fields), self.choice.dtype)
        placement = self.placement
        retired: set[str] = set()
        names: list[str] = []
        with Cache() as cache:
            for time, snapshot in enumerate(u):
                frame = self.steps.frame(time, cache)
                with reading(frame.origin):
                    before = names
                    names = self.choice.names_in(frame)
                    retired |= set(before) - set(names)
                    self._check_names(frame, names, retired)
                    placement = placement if placement.fits(frame.meshes) else self._placed_anew(frame, names)
                    self._fill(snapshot, frame, names, placement)
                cache.end_step()
        return u.reshape(len(u), *space, -1)

    def _check_names(self, frame: Frame, names: list[str], retired: set[str]) -> None:
        for name in names:
            if (self.choice.place, name) not in frame.arrays:
                raise _lacks(frame, name, self._first)
            if name in retired and is_generated(name):
                raise HpcLdmError(
                    f"{frame.origin} holds {name} again, after a step without it, so the series takes turns between "
                    "fields. Save each field as a series of its own."
                )

    def _fill(self, snapshot: np.ndarray, frame: Frame, names: list[str], placement: Placement) -> None:
        at = 0
        rows = placement.rows
        for name, width in zip(names, self.choice.widths.values(), strict=True):
            values = real(frame.arrays[self.choice.place, name](), frame.origin)
            if values.shape != (placement.row_count, width):
                raise HpcLdmError(
                    f"{frame.origin} has {values.shape[0]} x {values.shape[1]} values of {name!r}, and its "
                    f"{placement.row_count} {self.choice.place} need {placement.row_count} x {width}. Leave that "
                    "field out, by naming the others as in FILE:A,B."
                )
            for column in values.T:
                snapshot[:, at] = column if rows is None else column.take(rows)
                at += 1
        flag = "blanked_cells" if self.choice.place == CELLS else "blanked_nodes"
        if any(getattr(mesh, flag) is not None for mesh in frame.meshes):
            counts = [len(mesh.topology) if self.choice.place == CELLS else mesh.node_count for mesh in frame.meshes]
            is_blanked = flags_of(frame.meshes, flag, counts)
            snapshot[is_blanked if rows is None else is_blanked[rows]] = np.nan

    def _placed_anew(self, frame: Frame, names: list[str]) -> Placement:
        """A restart on other ranks orders the nodes anew. Nodes that have moved need a reference mesh."""
        first = self.placement
        is_moved = first.has_cells_of(frame.meshes)
        if is_moved and self.has_reference:
            return replace(first, meshes=frame.meshes)
        samples = [frame.arrays[self.choice.place, name]() for name in names]
        own = placement_of(frame.origin, frame.meshes, self.choice.place, samples)
        if own.space == first.space and (places := order_of(first.geometry, own.geometry)) is not None:
            return replace(own, rows=places if own.rows is None else own.rows[places])
        if is_moved:
            raise HpcLdmError(
                f"The mesh moves: the nodes of {frame.origin} lie elsewhere than those of {self._first}. "
                f"{reference_advice(self._first)}"
            )
        raise HpcLdmError(
            f"{frame.origin} has another mesh than {self._first}, as after a refinement. Interpolate every step to "
            "one mesh."
        )
