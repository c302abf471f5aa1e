"""From a preset, a TOML file or a mapping, with `--set` overrides, to validated settings."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hpc_ldm.config.schema import BUILT_IN, SECTIONS, Config
from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.files import PathLike, too_new

ConfigLike = PathLike | Mapping[str, Any] | Config | None
Table = dict[str, Any]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}
_FORMAT_VERSION = 1
_LARGEST_FILE = 1_000_000


def load_config(config: ConfigLike, overrides: Sequence[str] = (), origin: str | None = None) -> Config:
    table = read_table(config.model_dump() if isinstance(config, Config) else config, overrides)
    try:
        return Config.model_validate(_with_problem_defaults(table))
    except ValidationError as error:
        origin = origin or (str(config) if isinstance(config, str | os.PathLike) else "the settings")
        where = f"{origin} or --set" if overrides else origin
        raise HpcLdmError(f"In {where}:\n" + "\n".join(f"  {explain(e)}" for e in error.errors())) from None


def read_table(config: PathLike | Mapping[str, Any] | None, overrides: Sequence[str]) -> Table:
    """With its bases and the overrides merged in, but not yet validated."""
    if config is None or isinstance(config, Mapping):
        table = _with_base(_without_version(config or {}, "The config"), Path(), ())
    else:
        table = _read(str(config), Path(), ())
    return reduce(_merge, map(_parse_override, overrides), table)


def with_settings(config: Config, settings: Mapping[str, Any], origin: str) -> Config:
    """The keys are section.key."""
    table = config.model_dump()
    for name, value in settings.items():
        section, _, key = name.partition(".")
        table[section][key] = value
    return load_config(table, origin=origin)


def to_toml(config: Config) -> str:
    return tomli_w.dumps({"format_version": _FORMAT_VERSION, **config.model_dump(exclude_none=True)})


def _read(name: str, folder: Path, ancestors: tuple[Path, ...]) -> Table:
    path = PRESETS.get(name, folder / name)
    if not path.is_file():
        raise HpcLdmError(f"{str(path)!r} is neither a file nor a preset. {suggestion(name, PRESETS)}")
    if path.resolve() in ancestors:
        raise HpcLdmError(f"{path} is its own base. Remove one `base` line.")
    if path.stat().st_size > _LARGEST_FILE:
        raise HpcLdmError(f"{path} is larger than 1 MB, so it is no settings file. Give a TOML file.")
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        table = tomllib.loads(re.sub(r"\r\n?", "\n", content.decode(encoding)))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise HpcLdmError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise HpcLdmError(f"{path} is not valid TOML: {error}.") from error
    problem = table.get("problem")
    if isinstance(problem, dict) and ".py:" in str(problem.get("name")):
        problem["name"] = str(path.parent / str(problem["name"]))
    return _with_base(_without_version(table, path), path.parent, (*ancestors, path.resolve()))


def _without_version(table: Mapping[str, Any], origin: object) -> Table:
    """Settings that state none are of the first, whatever the release."""
    version = table.get("format_version", 1)
    if type(version) is not int or version < 1:
        raise HpcLdmError(f"{origin} has format_version = {version!r}. Write {_FORMAT_VERSION}, or leave it out.")
    if version > _FORMAT_VERSION:
        raise too_new(origin, version, _FORMAT_VERSION)
    return {key: value for key, value in table.items() if key != "format_version"}


def _with_base(table: Table, folder: Path, ancestors: tuple[Path, ...]) -> Table:
    base = table.pop("base", None)
    return table if base is None else _merge(_read(str(base), folder, ancestors), table)


def _with_problem_defaults(table: Table) -> Table:
    problem = table.get("problem")
    name = problem.get("name") if isinstance(problem, Mapping) else None
    if not isinstance(name, str) or name not in BUILT_IN:
        return table
    preset = _read(name, Path(), ())
    return _merge({section: preset[section] for section in ("problem", "sampling")}, table)


def _merge(base: Table, changes: Table) -> Table:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = {**base[key], **value} if both_tables else value
    return merged


def _parse_override(text: str) -> Table:
    name, equals, value = (part.strip() for part in text.partition("="))
    section, dot, key = name.partition(".")
    if not (equals and dot and value):
        raise HpcLdmError(f"--set {text!r} is not of the form section.key=value, such as train.steps=500.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        # The shell has eaten the quotes of words, and of lists of words.
        is_list = value.startswith("[") and value.endswith("]")
        parsed = [word.strip() for word in value[1:-1].split(",")] if is_list else value
    return {section: {key: parsed}}


def explain(error: ErrorDetails) -> str:
    place = [str(part) for part in error["loc"] if "[" not in str(part)]  # without the members of a union
    name = ".".join(place)
    if error["type"] == "extra_forbidden":
        keys = [f"{section}.{key}" for section, kind in SECTIONS.items() for key in kind.model_fields]
        elsewhere = [key for key in keys if key.endswith(f".{place[-1]}")]
        nearby = [f"{place[0]}.{key}" for key in SECTIONS[place[0]].model_fields] if place[1:] else list(SECTIONS)
        if elsewhere:
            return f"{name} is not a setting. Did you mean {elsewhere[0]!r}?"
        return f"{name} is not a setting. {suggestion(name, nearby)}"
    if error["type"] == "missing":
        return f"{name} is missing."
    if error["type"] == "value_error":
        return f"[{name}]: {error['msg'].removeprefix('Value error, ')}."
    return f"{name} = {error['input']!r}: {error['msg']}."
