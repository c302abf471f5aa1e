"""Whether settings suit a dataset."""

from hpc_ldm.config.schema import AXES, Config
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.errors import HpcLdmError


def check_fit(config: Config, manifest: Manifest, sides: tuple[int, ...]) -> None:
    """As far as can be told without reading a snapshot."""
    given, names, scales = config.model, manifest.parameters, config.model.parameter_scales
    if given.widths and 2 ** (len(given.widths) - 1) >= max(2, *sides):
        raise HpcLdmError(
            f"model.widths has {len(given.widths)} levels, and each halves the grid, which is only {sides}. "
            "Give fewer, or use the preset of this dataset's problem."
        )
    if scales is not None and len(scales) != len(names):
        raise HpcLdmError(
            f"model.parameter_scales has {len(scales)} entries, but the dataset has {len(names)} "
            f"parameters ({', '.join(names)}). Give one for each, or use the preset of this dataset's problem."
        )
    for scale in set(scales or ()) & set(AXES[len(sides) :]):
        raise HpcLdmError(f"model.parameter_scales has {scale!r}, but the grid's sides are {AXES[: len(sides)]}.")
    for name, entries in (("extent", given.extent), ("boundary", given.boundary)):
        if isinstance(entries, list) and len(entries) != len(sides):
            raise HpcLdmError(
                f"model.{name} has {len(entries)} sides, but the grid has {len(sides)}. Give one for each."
            )
    if manifest.coords and config.train.augmentation:
        raise HpcLdmError("train.augmentation needs a uniform grid, and this dataset is on a mesh. Set it to 0.")
