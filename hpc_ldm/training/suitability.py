"""Whether settings suit a dataset."""

import json

from hpc_ldm.config.schema import AXES, Config
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.problems import PROBLEMS


def check_fit(config: Config, manifest: Manifest, sides: tuple[int, ...]) -> None:
    """Refuses what cannot suit a dataset on a grid of these sides, as far as that shows without reading a snapshot."""
    names = manifest.parameters
    scales = config.model.parameter_scales
    extent = config.model.extent
    if scales is not None and len(scales) != len(names):
        raise HpcLdmError(
            f"model.parameter_scales has {len(scales)} entries, but the dataset has {len(names)} "
            f"parameters ({', '.join(names)}). Give one for each, or use the preset of this dataset's problem."
        )
    _check_order(config, names)
    for scale in set(scales or ()) & set(AXES[len(sides) :]):
        raise HpcLdmError(f"model.parameter_scales has {scale!r}, but the grid's sides are {AXES[: len(sides)]}.")
    if extent is not None and len(extent) != len(sides):
        raise HpcLdmError(f"model.extent has {len(extent)} sides, but the grid has {len(sides)}. Give one for each.")
    for key in ("nonnegative", "conserved"):
        if isinstance(values := getattr(config.model, key), list) and len(values) != len(manifest.fields):
            raise HpcLdmError(
                f"model.{key} has {len(values)} entries, but the dataset has {len(manifest.fields)} fields "
                f"({', '.join(manifest.fields)}). Give one for each, or true or false for all."
            )
    if manifest.coords and config.train.augmentation:
        raise HpcLdmError("train.augmentation needs a uniform grid, and this dataset is on a mesh. Set it to 0.")
    from hpc_ldm.model.kinds import KINDS, possible_kinds  # It loads torch, which the refusals above need not wait for.

    KINDS[possible_kinds(config.model)[0]].check_settings(config.model, sides)


def _check_order(config: Config, names: tuple[str, ...]) -> None:
    """A preset lists its scales in the order of its problem's parameters."""
    problem = PROBLEMS.get(config.problem.name) if config.problem else None
    scales = config.model.parameter_scales
    if problem and scales and config.origin.preset and "model.parameter_scales" not in config.origin.stated:
        by_name = dict(zip(problem.parameters, scales, strict=False))
        if set(by_name) == set(names) and (ordered := [by_name[name] for name in names]) != scales:
            raise HpcLdmError(
                f"The preset's model.parameter_scales are for {', '.join(by_name)}, but the dataset's order is "
                f"{', '.join(names)}. Add --set 'model.parameter_scales={json.dumps(ordered)}'."
            )
