"""Writes the parts of the docs that come from the code, and the README's figures."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from cyclopts import Argument
from pydantic.fields import FieldInfo

from benchmarks.headline import headline
from benchmarks.page import replaced
from hpc_ldm.cli.app import app
from hpc_ldm.config.schema import SECTIONS, Regression
from hpc_ldm.importing.readers import READERS
from hpc_ldm.importing.readers.base import ArrayReader, SeriesReader, TableReader, TrajectoryReader
from hpc_ldm.search.sweep import SearchSettings

FOLDER = Path(__file__).parent.parent / "docs/reference"
COMMANDS = """\
# Commands

<!-- Made by `make pages` from hpc_ldm/cli. -->

`hpc-ldm` and `python -m hpc_ldm` are the same program. It takes `--version`, and each command takes `--help` or `-h`.
Results go to standard output and the log to standard error. A flag marked … takes several values, and may be repeated.

| exit code | meaning |
|---|---|
| 0 | Done. |
| 1 | A check of `doctor` failed, or there is a fault in hpc-ldm. |
| 2 | Bad input, or something else that you can put right. The message names it. |
| 75, 130 | Stopped by a signal, or by Ctrl-C. The same command [resumes](../cluster.md#when-a-job-is-killed). |"""
SETTINGS = """\
# Settings

<!-- Made by `make pages` from hpc_ldm/config/schema.py. -->

CONFIG is a preset's name or a TOML file (UTF-8, or UTF-16 with a byte-order mark; at most 1 MB).
`--set section.key=value` overrides one setting, and may be repeated. An unknown key is an error. `base`
names a preset or another file to start from:

```toml
base = "burgers-quick"

[model]
scheme = "ralston4"

[train]
steps = 10000
```

`generate` reads `[problem]` and `[sampling]`; `train` reads `[model]` and `[train]`, and saves them, with
every gap filled, as `config.toml` in the run's folder. Beside `base`, a file may state its
[`format_version`](formats.md), which is otherwise 1. A [sweep](../cluster.md#sweeps) adds `[search]`, `[space]` and
`[[points]]`.

| preset | data | recipe |
|---|---|---|
| `burgers`, `adr` | the paper's | ours |
| `burgers-paper`, `adr-paper` | the paper's | the paper's |
| `burgers-quick`, `adr-quick` | the paper's mesh and time step, fewer trajectories | ours, for minutes |

Any preset of a problem trains on any dataset of that problem."""


def one_of(choices: tuple[str, ...] | None) -> str:
    return f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""


def setting_row(name: str, field: FieldInfo) -> str:
    default = "required" if field.is_required() else "" if field.default is None else f"`{json.dumps(field.default)}`"
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else None
    return f"| `{name}` | {default} | {' '.join(field.description.split())}{one_of(choices)} |"


def settings_page() -> str:
    lines = [SETTINGS]
    for name, section in (SECTIONS | {"model.regression": Regression, "search": SearchSettings}).items():
        lines += ["", f"## [{name}]", "", section.__doc__, "", "| key | default | meaning |", "|---|---|---|"]
        lines += [setting_row(key, field) for key, field in section.model_fields.items()]
    return "\n".join(lines)


def flag_row(argument: Argument) -> str:
    value = argument.field_info.default
    default = "required" if argument.required else "" if value in (None, ()) or value is False else f"`{value}`"
    meaning = " ".join(argument.parameter.help.split()).replace("*", r"\*") + one_of(argument.get_choices())
    repeats = " …" if argument.parameter.consume_multiple else ""
    return f"| `{argument.name}`{repeats} | {default} | {meaning} |"


def commands_page() -> str:
    lines = [COMMANDS]
    for name in (name for name in app if not name.startswith("-")):
        lines += ["", f"## {name}", "", app[name].help.partition("\n")[0]]
        if arguments := app[name].assemble_argument_collection(parse_docstring=True):
            lines += ["", "| argument | default | meaning |", "|---|---|---|", *map(flag_row, arguments)]
    return "\n".join(lines)


def with_readers(page: str) -> str:
    """Puts the table of readers between the page's two marks."""
    holds = {
        SeriesReader: "time steps",
        TrajectoryReader: "trajectories",
        ArrayReader: "arrays",
        TableReader: "a table",
    }
    rows = [f"| {reader.name} | {holds[type(reader)]} | {reader.notes} |" for reader in READERS]
    return replaced(page, {"readers": "\n".join(["| format | holds | notes |", "|---|---|---|", *rows])})


def pages() -> dict[Path, str]:
    own_data = FOLDER.parent / "own-data.md"
    readme = FOLDER.parents[1] / "README.md"
    return {
        readme: replaced(readme.read_text(encoding="utf-8"), {"headline": headline()}),
        FOLDER / "commands.md": commands_page() + "\n",
        FOLDER / "settings.md": settings_page() + "\n",
        own_data: with_readers(own_data.read_text(encoding="utf-8")),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
