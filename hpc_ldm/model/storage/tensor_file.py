"""Tensors and a JSON record in one checksummed safetensors file. Nothing is pickled."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from hpc_ldm.errors import DamagedFileError
from hpc_ldm.files import write_atomically
from hpc_ldm.records import VersionedRecord

_RecordType = TypeVar("_RecordType", bound=VersionedRecord)


def write_tensors(path: Path, record: VersionedRecord, tensors: Mapping[str, Tensor]) -> None:
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = record.model_dump_json()
    write_atomically(path, save(copies, {record.FORMAT: text, "sha256": _checksum(text, copies)}))


def read_tensors(path: Path, record_type: type[_RecordType]) -> tuple[_RecordType, dict[str, Tensor]]:
    """Returns the record and the tensors, both in today's form."""
    kind = record_type.FORMAT
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if kind not in metadata:
                raise DamagedFileError(f"{path} is not an hpc-ldm {kind} file.")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError) as error:
        raise DamagedFileError(f"{path} is not a whole {kind} file ({error}). Copy it again.") from error
    is_intact = metadata.get("sha256") == _checksum(metadata[kind], tensors)  # A migration may rename the tensors.
    record = record_type.parse(metadata[kind], path, tensors)
    if not is_intact:
        raise DamagedFileError(f"{path} is damaged: its checksum does not match. Copy it again.")
    return record, tensors


def _checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
