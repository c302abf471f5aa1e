"""A user's own class or function, from the file that the config names."""

import hashlib
import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from hpc_ldm.config.schema import BUILT_IN
from hpc_ldm.errors import HpcLdmError, suggestion

log = logging.getLogger(__name__)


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
def users_code(name: str, doing: str, kind: type[HpcLdmError] = HpcLdmError) -> Iterator[None]:
    """An error there is the user's to mend, so it is told as a `kind`, by its line and without our traceback."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if not _users_frames(name, error) and not isinstance(error, SyntaxError | TypeError):
            raise
        raise kind(users_error(name, doing, error)) from error


@cache
def warn_once(message: str) -> None:
    """Points out a slip in the user's code that every simulation shows."""
    log.warning("%s", message)


def users_error(name: str, doing: str, error: BaseException) -> str:
    """Tells an error by the last line of the user's own that led to it."""
    frames = _users_frames(name, error)
    place = f"{frames[-1].filename}, line {frames[-1].lineno}," if frames else name.rpartition(":")[0]
    return f"{place} fails {doing}: {type(error).__name__}: {error}"


def _users_frames(name: str, error: BaseException) -> list[traceback.FrameSummary]:
    """Picks the frames of the user's file and of the modules beside it."""
    if name in BUILT_IN:
        return []
    folder = Path(name.rpartition(":")[0]).resolve().parent
    return [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).parent == folder]


@cache
def _module(path: Path, digest: str) -> ModuleType:
    module = ModuleType(f"hpc_ldm_problem_{digest[:12]}")
    sys.modules[module.__name__] = module
    module.__file__ = str(path)
    sys.path.append(str(path.parent))  # It may import the modules beside it.
    with users_code(f"{path}:", "to load"):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
