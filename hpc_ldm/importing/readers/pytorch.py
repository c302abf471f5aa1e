"""Tensors that `torch.save` wrote. torch reads only data from the file, and runs none of its code."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.importing.arrays import Array, type_fault
from hpc_ldm.importing.file_refs import FileRef
from hpc_ldm.importing.readers.base import ArrayReader, UserFile

_DEEPEST = 8
_REMEDY = "Save a tensor, or a dictionary or list of tensors, with `torch.save`. Or save an .npz file."


def _load(path: Path) -> dict[str, Any]:
    import torch

    # These only make arrays of numbers. The type of arrays of objects is not among them.
    of_numpy = [np.ndarray, np.dtype, np.empty(0).__reduce__()[0], np.float64(0).__reduce__()[0]]
    of_numpy += {type(np.dtype(code)) for code in np.typecodes["AllInteger"] + np.typecodes["Float"] + "?"}
    try:
        with torch.serialization.safe_globals(of_numpy):  # type: ignore[arg-type]
            content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
        if found := re.search(r"GLOBAL ([\w.]+)", str(error)):
            raise HpcLdmError(f"{path} holds a {found[1]}, and loading that could run code. {_REMEDY}") from error
        reason = re.split(r"\n|\. ", str(error))[0][:200]
        raise HpcLdmError(f"{path} is no PyTorch file of plain tensors ({reason}). {_REMEDY}") from error
    return dict(_leaves(content, "", _DEEPEST))


def _leaves(content: Any, key: str, depth: int) -> Iterator[tuple[str, Any]]:
    if hasattr(content, "shape"):
        yield key, content
    elif isinstance(content, int | float) or (
        isinstance(content, list | tuple) and content and all(isinstance(one, int | float) for one in content)
    ):
        yield key, np.array(content)
    elif isinstance(content, Mapping | list | tuple) and depth:
        for name, inner in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _leaves(inner, f"{key}/{name}" if key else str(name), depth - 1)


def _as_numpy(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray | np.generic):
        return np.asarray(values)
    is_short = values.is_floating_point() and values.element_size() < 4  # NumPy lacks bfloat16.
    return (values.float() if is_short else values).to_dense().numpy(force=True)


def _read(path: Path) -> dict[str, Array]:
    @contextmanager
    def opened(key: str) -> Iterator[np.ndarray]:
        yield _as_numpy(_load(path)[key])

    arrays = {}
    for key, values in _load(path).items():
        fault = type_fault(values.dtype, not re.search("complex|qu?int", str(values.dtype)))
        arrays[key] = Array(FileRef(path, key or None), tuple(values.shape), partial(opened, key), fault)
    return arrays


def _is_pytorch(file: UserFile) -> bool:
    if not file.magic.startswith(b"PK"):
        return file.suffix in (".pt", ".pth") and file.magic.startswith(pickle.PROTO)
    if file.suffix in (".pt", ".pth"):
        return True
    with zipfile.ZipFile(file.path) as archive:
        return any(name.endswith("/data.pkl") for name in archive.namelist())


PYTORCH = ArrayReader(
    name="PyTorch",
    notes="A tensor, or dictionaries and lists of them. Nothing in it is run.",
    suffixes=(".pt", ".pth"),
    recognises=_is_pytorch,
    read=_read,
)
