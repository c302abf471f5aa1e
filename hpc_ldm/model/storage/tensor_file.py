"""Tensors and a JSON record in one checksummed safetensors file. Nothing is pickled."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from hpc_ldm.errors import DamagedFileError, HpcLdmError
from hpc_ldm.files import accessing, write_atomically
from hpc_ldm.records import VersionedRecord

_RecordType = TypeVar("_RecordType", bound=VersionedRecord)


def write_tensors(path: Path, record: VersionedRecord, tensors: Mapping[str, Tensor]) -> None:
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = record.model_dump_json()
    metadata = {record.FORMAT: text, "sha256": _checksum(text, copies), "layout": _layout_checksum(copies)}
    write_atomically(path, save(copies, metadata))


def read_tensors(path: Path, record_type: type[_RecordType]) -> tuple[_RecordType, dict[str, Tensor]]:
    """Returns the record and the tensors, both in today's form."""
    kind = record_type.FORMAT
    with accessing(path):
        path.open("rb").close()  # safetensors calls any file that it cannot open missing.
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if kind not in metadata:
                if metadata.keys() & {"sha256", "layout"}:
                    raise DamagedFileError(f"{path} is damaged, or is not an hpc-ldm {kind} file.")
                raise HpcLdmError(f"{path} is not an hpc-ldm {kind} file. Give one, or move this one out of the run.")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError) as error:
        raise DamagedFileError(f"{path} is not a whole {kind} file ({error}). Copy it again.") from error
    layout = _layout_checksum(tensors)  # A migration may rename the tensors.
    is_intact = (
        metadata.get("sha256") == _checksum(metadata[kind], tensors) and metadata.get("layout", layout) == layout
    )
    record = record_type.parse(metadata[kind], path, tensors)
    if not is_intact:
        raise DamagedFileError(f"{path} is damaged: its checksum does not match. Copy it again.")
    return record, tensors


def require_layout(path: Path, found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> None:
    """Refuses tensors other than those that the record describes. No checksum of format version 1 covers names."""
    if differing := sorted({name for name, *_ in set(_layout(found)) ^ set(_layout(expected))}):
        raise DamagedFileError(f"{path} is damaged: its tensor {differing[0]!r} does not fit. Copy it again.")


def _layout(tensors: Mapping[str, Tensor]) -> list[tuple[str, str, tuple[int, ...]]]:
    return [(name, str(tensors[name].dtype), tuple(tensors[name].shape)) for name in sorted(tensors)]


def _layout_checksum(tensors: Mapping[str, Tensor]) -> str:
    return hashlib.sha256(json.dumps(_layout(tensors)).encode()).hexdigest()


def _checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
