"""The kinds of model, by the value of `model.kind`."""

from hpc_ldm.config.schema import Kind
from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.conv import CONV

KINDS: dict[Kind, ModelKind] = {
    "conv": CONV,
}
