"""The kinds of model, by the value of `model.kind`."""

from hpc_ldm.config.schema import Kind, ModelSettings
from hpc_ldm.model.base import ModelKind
from hpc_ldm.model.conv import CONV
from hpc_ldm.model.modal import MODAL

KINDS: dict[Kind, ModelKind] = {
    "conv": CONV,
    "modal": MODAL,
}


def possible_kinds(given: ModelSettings) -> list[Kind]:
    """Lists the kinds that the user's settings leave. The first is built until validation prefers another."""
    if given.kind:
        return [given.kind]
    stated = {key for key in given.model_fields_set if getattr(given, key) is not None}
    return [name for name, kind in KINDS.items() if stated.intersection(kind.own_settings)][-1:] or list(KINDS)
