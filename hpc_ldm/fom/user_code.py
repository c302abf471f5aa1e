"""A user's own class or function, from the file that the config names."""

import hashlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from hpc_ldm.errors import HpcLdmError, suggestion


def file_and_name(name: str) -> tuple[Path, str]:
    file, _, attribute = name.rpartition(":")
    if not Path(file).is_file():
        raise HpcLdmError(f"problem.name names {file}, which is missing. Put it beside the config.")
    return Path(file).resolve(), attribute


def code_digest(name: str) -> str:
    return hashlib.sha256(file_and_name(name)[0].read_bytes()).hexdigest()


def load_own(name: str) -> Any:
    path, attribute = file_and_name(name)
    names = vars(_module(path, code_digest(name)))
    if not callable(names.get(attribute)):
        hint = suggestion(attribute, [key for key, value in names.items() if callable(value)])
        raise HpcLdmError(f"{path} has no class or function {attribute!r}. {hint}")
    return names[attribute]


@contextmanager
def users_code(name: str, doing: str) -> Iterator[None]:
    """An error there is the user's to mend, so it is told by its line and without our traceback."""
    try:
        yield
    except HpcLdmError:
        raise
    except Exception as error:
        path = Path(name.rpartition(":")[0]).resolve()
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if not lines and not isinstance(error, SyntaxError | TypeError):
            raise
        place = f"{path}, line {lines[-1]}," if lines else path
        raise HpcLdmError(f"{place} fails {doing}: {type(error).__name__}: {error}") from error


@cache
def _module(path: Path, digest: str) -> ModuleType:
    module = ModuleType(f"hpc_ldm_problem_{digest[:12]}")
    sys.modules[module.__name__] = module
    module.__file__ = str(path)
    sys.path.append(str(path.parent))  # It may import the modules beside it.
    with users_code(f"{path}:", "to load"):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
