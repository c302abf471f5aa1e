"""The arguments that commands share. They are checked while parsing, before anything waits for torch."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from hpc_ldm.errors import HpcLdmError

_NUMBER_LISTS = {"predict": ("--mu", "--times"), "suggest": ("--low", "--high")}


def with_negative_lists(words: Sequence[str]) -> list[str]:
    """Puts a space before a value such as -0.5,0.3 or -1:1:11, which the parser would take for an option."""
    result = []
    flag = ""
    for word in words:
        is_value = flag in _NUMBER_LISTS.get(words[0], ()) and re.match(r"-\.?[0-9]", word)
        flag = word.partition("=")[0] if word.startswith("--") else flag
        result.append(f" {word}" if is_value else word)
    return result


def check_model(_: type, name: str | None) -> None:
    from hpc_ldm.model.storage.location import model_path

    if name is not None:
        model_path(name)


def _check_data(_: type, folder: Path | None) -> None:
    from hpc_ldm.data.manifest import read_manifest

    if folder:
        read_manifest(folder)


def _check_device(_: type, name: str) -> None:
    if not re.fullmatch("auto|cpu|cuda(:[0-9]+)?", name):
        raise HpcLdmError("Choose from: auto, cpu, cuda, cuda:N.")


ConfigName = Annotated[str, Parameter(help="A TOML file, or a preset: burgers or adr, plain or with -quick or -paper.")]
Model = Annotated[
    str, Parameter(help="A run folder, a model file, or a shipped model: burgers or adr.", validator=check_model)
]
Data = Annotated[Path, Parameter(help="The dataset's folder.", validator=_check_data)]
Overrides = Annotated[
    tuple[str, ...],
    Parameter(name="--set", help="section.key=value overrides a setting. May be repeated.", show_default=False),
]
Library = Annotated[Literal["petsc", "scipy"] | None, Parameter(help="PETSc by default, where it is installed.")]
Failed = Annotated[
    Literal["skip"] | None,
    Parameter(help="Make the dataset without the simulations that fail. By default they are listed, as an error."),
]
KeepShards = Annotated[
    bool, Parameter(help="Keep what is solved although the problem's file or the solver's settings have changed.")
]
Device = Annotated[
    str, Parameter(help="cpu, cuda, cuda:N, or auto for a GPU where there is one.", validator=_check_device)
]
Backend = Annotated[Literal["auto", "reference", "cpu", "triton"], Parameter(help="The kernels. Only auto falls back.")]
Decimal = Annotated[Literal["point", "comma"] | None, Parameter(help="A CSV file's decimal mark, where it is unclear.")]
Orientation = Literal["rows", "columns"] | None
Words = Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)]
