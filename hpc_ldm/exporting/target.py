"""What `export` checks before it waits for torch."""

from importlib.util import find_spec
from pathlib import Path

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import any_of, remove_partial_files, require_replaceable

PRODUCER = "hpc-ldm"
_LIBRARIES = ("onnx", "onnxruntime", "onnxscript")


def prepare_export(out: Path) -> None:
    """Refuses to replace anything but an earlier export, and clears what a killed command left."""
    if out.suffix != ".onnx":
        raise HpcLdmError(f"--out {out} must end in .onnx.")
    if missing := [name for name in _LIBRARIES if not find_spec(name)]:
        raise HpcLdmError(
            f"export needs {', '.join(missing)}. Run `pip install {' '.join(missing)}`, or `make install`."
        )
    require_replaceable(out, _is_export, "an earlier export")
    remove_partial_files(out.resolve().parent, any_of(out.resolve().name))


def _is_export(path: Path) -> bool:
    """The producer's name is the second field of an ONNX file, after the format's version."""
    with path.open("rb") as file:
        return file.read(4 + len(PRODUCER))[2:] == bytes([0x12, len(PRODUCER)]) + PRODUCER.encode()
