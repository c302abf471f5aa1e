"""Tensors and a JSON record in one checksummed safetensors file. Nothing is pickled."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from hpc_ldm.errors import DamagedFileError
from hpc_ldm.files import Record, parse_record, write_atomically

_RecordType = TypeVar("_RecordType", bound=Record)


def write_tensors(path: Path, kind: str, record: Record, tensors: Mapping[str, Tensor]) -> None:
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = record.model_dump_json()
    write_atomically(path, save(copies, {kind: text, "sha256": _checksum(text, copies)}))


def read_tensors(path: Path, kind: str, record_type: type[_RecordType]) -> tuple[_RecordType, dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if kind not in metadata:
                raise DamagedFileError(f"{path} is not an hpc-ldm {kind} file.")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError) as error:
        raise DamagedFileError(f"{path} is not a whole {kind} file ({error}). Copy it again.") from error
    record = parse_record(record_type, metadata[kind], path)
    if metadata.get("sha256") != _checksum(metadata[kind], tensors):
        raise DamagedFileError(f"{path} is damaged: its checksum does not match. Copy it again.")
    return record, tensors


def _checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
