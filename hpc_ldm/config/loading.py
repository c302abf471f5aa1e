"""From a preset, a TOML file or a mapping, with `--set` overrides, to validated settings."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hpc_ldm.config.schema import BUILT_IN, PROBLEM_PRESET, SECTIONS, Config, SettingsOrigin
from hpc_ldm.errors import HpcLdmError, suggestion
from hpc_ldm.files import PathLike
from hpc_ldm.migrations import FORMAT_VERSION, migrate

ConfigLike = PathLike | Mapping[str, Any] | Config | None
Table = dict[str, Any]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}
_LARGEST_FILE = 1_000_000


@dataclass(frozen=True)
class RawSettings:
    """Settings that are not yet validated, with the user's own kept apart from those of their preset."""

    stated: Table
    preset: str | None = None
    files: tuple[Path, ...] = ()  # The user's own were read from these.

    def overridden(self, changes: Table) -> "RawSettings":
        return RawSettings(_merge(self.stated, changes), self.preset, self.files)

    def table(self) -> Table:
        """Merges the user's settings into their preset's."""
        return _merge(_preset_table(self.preset), self.stated) if self.preset else dict(self.stated)


def load_config(config: ConfigLike, overrides: Sequence[str] = ()) -> Config:
    """Reads and validates a preset, a TOML file or a mapping. Each override is section.key=value."""
    if isinstance(config, Config) and not overrides:
        return config
    where = str(config) if isinstance(config, str | os.PathLike) else "the settings"
    return validate_config(read_settings(config, overrides), f"{where} or --set" if overrides else where)


def read_settings(config: ConfigLike, overrides: Sequence[str]) -> RawSettings:
    """Follows the `base` lines, migrates each file, and applies the overrides."""
    if isinstance(config, Config):
        raw = RawSettings(config.model_dump(exclude_unset=True))
    elif config is None or isinstance(config, Mapping):
        raw = _on_base(_migrated(config or {}, "The config"), Path(), ())
    else:
        raw = _read(str(config), Path(), ())
    return reduce(RawSettings.overridden, map(_parse_override, overrides), raw)


def validate_config(raw: RawSettings, where: str) -> Config:
    """A built-in problem takes what its [problem] and [sampling] lack from the preset of its name."""
    table = raw.table()
    preset = raw.preset
    problem = table.get("problem")
    name = problem.get("name") if isinstance(problem, Mapping) else None
    if isinstance(name, str) and name in BUILT_IN:
        defaults = _preset_table(name)
        table = _merge({section: defaults[section] for section in ("problem", "sampling")}, table)
        preset = preset or PROBLEM_PRESET + name
    config = _validated(table, where)
    sections = {name: values for name, values in raw.stated.items() if isinstance(values, Mapping)}
    stated = tuple(f"{name}.{key}" for name, values in sections.items() for key in values)
    return config.with_origin(SettingsOrigin(preset=preset, stated=stated), raw.files)


def with_settings(config: Config, settings: Mapping[str, Any], where: str) -> Config:
    """Returns a copy in which each section.key of `settings` has its new value, and every other value is pinned."""
    table = config.model_dump()
    for name, value in settings.items():
        section, _, key = name.partition(".")
        table[section][key] = value
    return _validated(table, where)


def to_toml(config: Config) -> str:
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **config.model_dump(exclude_none=True)})


def _validated(table: Table, where: str) -> Config:
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        raise HpcLdmError(f"In {where}:\n" + "\n".join(f"  {explain(e)}" for e in error.errors())) from None


def _preset_table(name: str) -> Table:
    """A preset is always in today's format, and its base is another preset."""
    table = _parse_toml(PRESETS[name])
    base = table.pop("base", None)
    return _merge(_preset_table(base), table) if base else table


def _read(name: str, folder: Path, ancestors: tuple[Path, ...]) -> RawSettings:
    if name in PRESETS:
        return RawSettings({}, name, ancestors)
    path = folder / name
    if not path.is_file():
        raise HpcLdmError(f"{str(path)!r} is neither a file nor a preset. {suggestion(name, PRESETS)}")
    if path.resolve() in ancestors:
        raise HpcLdmError(f"{path} is its own base. Remove one `base` line.")
    table = _migrated(_parse_toml(path), path)
    problem = table.get("problem")
    if isinstance(problem, dict) and ".py:" in str(problem.get("name")):
        problem["name"] = str(path.parent / str(problem["name"]))
    return _on_base(table, path.parent, (*ancestors, path.resolve()))


def _parse_toml(path: Path) -> Table:
    if path.stat().st_size > _LARGEST_FILE:
        raise HpcLdmError(f"{path} is larger than 1 MB, so it is no settings file. Give a TOML file.")
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", content.decode(encoding)))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise HpcLdmError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise HpcLdmError(f"{path} is not valid TOML: {error}.") from error


def _migrated(given: Mapping[str, Any], where: object) -> Table:
    """Returns a copy in today's format. Settings that state no version are of the first, whatever the release."""
    table = {key: dict(value) if isinstance(value, Mapping) else value for key, value in given.items()}
    version = table.pop("format_version", 1)
    if type(version) is not int or version < 1:
        raise HpcLdmError(f"{where} has format_version = {version!r}. Write {FORMAT_VERSION}, or leave it out.")
    migrate("settings", version, table, {}, where)
    return table


def _on_base(table: Table, folder: Path, ancestors: tuple[Path, ...]) -> RawSettings:
    base = table.pop("base", None)
    return (
        RawSettings(table, None, ancestors) if base is None else _read(str(base), folder, ancestors).overridden(table)
    )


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
    place = [str(part) for part in error["loc"] if "[" not in str(part)]  # The members of a union are left out.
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
