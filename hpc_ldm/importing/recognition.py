"""Works out what the files of --snapshots hold."""

from collections.abc import Sequence
from dataclasses import replace

from hpc_ldm.data.names import numbered
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.array_files import trajectories_in_arrays
from hpc_ldm.importing.assembly import as_fields, assembled, in_one_unit, of_steps
from hpc_ldm.importing.blocks import Step
from hpc_ldm.importing.file_refs import FileRef, find_named_files, reading
from hpc_ldm.importing.grouping import runs_in_files, runs_in_series
from hpc_ldm.importing.hints import Hints
from hpc_ldm.importing.lazy_trajectories import LazyTrajectories
from hpc_ldm.importing.readers import format_names, user_file
from hpc_ldm.importing.readers.base import ArrayReader, SeriesReader, TrajectoryReader, UserFile
from hpc_ldm.importing.series import SeriesFinder, own_times
from hpc_ldm.importing.text_snapshots import TEXT_SUFFIXES, text_steps, text_trajectories


def find_trajectories(arguments: Sequence[str], hints: Hints, flag: str = "--snapshots") -> LazyTrajectories:
    """Different names or keys are fields. What shares them is told apart by its own times and names."""
    labelled: dict[tuple[str | None, str | None], list[tuple[str, list[FileRef]]]] = {}
    for argument in arguments:
        name, refs = find_named_files(flag, argument)
        labelled.setdefault((name, None if name else refs[0].key), []).append((argument, refs))
    fields = []
    for (name, key), given in labelled.items():
        refs = [ref for _, own in given for ref in own]
        is_listed = len(given) == len(refs) > 1
        parts = _parts(refs, hints, len(labelled) == 1 and len(refs) == 1, is_listed)
        is_unnamed = name is None and parts[0].times is None and parts[0].geometry.coords is None
        is_one_each = len(given) > 1 and len(parts) >= len(given) and parts[0].fields == parts[-1].fields
        if is_unnamed and is_one_each and not hints.counts(sum(len(part.lengths) for part in parts)):
            first, second = (argument for argument, _ in given[:2])
            raise HpcLdmError(
                f"{first} and {second} may be two fields, or two trajectories. For fields, write --snapshots "
                f"a={first} --snapshots b={second}. For trajectories, give one name to both, or a quoted pattern."
            )
        fields.append(assembled([_named(part, name, key) for part in parts], hints))
    return as_fields(fields, hints)


def parts_in(refs: Sequence[FileRef], hints: Hints) -> list[LazyTrajectories]:
    """Reads files that describe themselves, for a state, their times or their mesh."""
    return _parts(refs, hints, is_alone=len(refs) == 1, is_listed=False)


def _named(trajectories: LazyTrajectories, name: str | None, key: str | None) -> LazyTrajectories:
    is_key_a_name = (
        key and trajectories.fields == numbered("u", len(trajectories.fields)) and not set(key) & set("*?[,")
    )
    stem = name or (key.rpartition("/")[2] if key and is_key_a_name else None)
    if not stem:
        return trajectories
    return replace(trajectories, fields=numbered(stem, len(trajectories.fields)), generic_fields=None)


def _parts(refs: Sequence[FileRef], hints: Hints, is_alone: bool, is_listed: bool) -> list[LazyTrajectories]:
    """Files that hold one step each are pooled, and then grouped into runs."""
    parts: list[LazyTrajectories] = []
    finders = {ref.key: SeriesFinder(hints, ref.key) for ref in refs}
    pooled: dict[tuple[str | None, str], list[Step]] = {}
    files = _unlisted([user_file(ref) for ref in refs])
    for file in files:
        with reading(file.path):
            kind, steps = _steps_in(file, hints)
            if steps is None:
                parts += _trajectories_in(file, hints, is_alone)
            elif len(steps) == 1:
                pooled.setdefault((file.ref.key, kind), []).extend(steps)
            else:
                t = own_times(steps)
                runs = runs_in_series(str(file.ref), len(steps), t, hints, len(files) == 1)
                parts += finders[file.ref.key].trajectories(str(file.ref), f"a series in {kind}", steps, runs, t)
    for (key, kind), steps in pooled.items():
        t = own_times(steps)
        runs = runs_in_files([step.origin for step in steps], t, hints, is_listed)
        parts += finders[key].trajectories(None, f"{kind}, a file for each step", steps, runs, t)
    parts = in_one_unit(parts)
    if not pooled and len(parts) > 1 and all(max(part.lengths) == 1 for part in parts):
        return of_steps(parts, hints, is_listed)
    return parts


def _unlisted(files: list[UserFile]) -> list[UserFile]:
    """Drops the files that another one lists, since a pattern may match a .pvd together with its steps."""
    if len({file.suffix for file in files}) == 1:
        return files
    listed = set()
    for file in files:
        if reader := file.reader(SeriesReader):
            with reading(file.path):
                listed |= {path.resolve() for path in reader.listed(file.path)}
    return [file for file in files if file.path.resolve() not in listed] or files


def _steps_in(file: UserFile, hints: Hints) -> tuple[str, list[Step] | None]:
    if reader := file.reader(SeriesReader):
        if not (steps := reader.read(file.ref)):
            raise HpcLdmError(f"{file.path} has no time steps. Give a time series.")
        return reader.name, steps
    return "CSV", text_steps(file.ref, hints) if _is_text(file) else None


def _is_text(file: UserFile) -> bool:
    return file.suffix in TEXT_SUFFIXES and file.arrays is None


def _trajectories_in(file: UserFile, hints: Hints, is_alone: bool) -> list[LazyTrajectories]:
    if reader := file.reader(TrajectoryReader):
        return reader.read(file)
    if _is_text(file):
        return text_trajectories(file.ref, hints, is_alone)
    if file.arrays is None:
        raise HpcLdmError(
            f"{file.path} is not a {format_names(SeriesReader, TrajectoryReader, ArrayReader)} file, nor a table in "
            f"{', '.join(TEXT_SUFFIXES)}. Convert it."
        )
    return trajectories_in_arrays(file.ref, file.arrays, hints, is_alone)
