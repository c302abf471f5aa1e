"""Prints docs/settings.md."""

import json
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from hpc_ldm.config.schema import SECTIONS

INTRODUCTION = """\
# Settings

<!-- Made by `make docs` from src/hpc_ldm/config/schema.py. -->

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
every gap filled, as `config.toml` in the run's folder.

| preset | data | recipe |
|---|---|---|
| `burgers`, `adr` | the paper's | ours |
| `burgers-paper`, `adr-paper` | the paper's | the paper's |
| `burgers-quick`, `adr-quick` | the paper's mesh and time step, fewer trajectories | ours, for minutes |

Any preset of a problem trains on any dataset of that problem."""


def row(name: str, field: FieldInfo) -> str:
    default = "" if field.is_required() or field.default is None else f"`{json.dumps(field.default)}`"
    meaning = " ".join(field.description.split())
    if get_origin(field.annotation) is Literal:
        meaning += " One of " + ", ".join(f"`{choice}`" for choice in get_args(field.annotation)) + "."
    return f"| `{name}` | {default} | {meaning} |"


def page() -> str:
    lines = [INTRODUCTION]
    for name, section in SECTIONS.items():
        lines += ["", f"## [{name}]", "", section.__doc__, "", "| key | default | meaning |", "|---|---|---|"]
        lines += [row(key, field) for key, field in section.model_fields.items()]
    return "\n".join(lines)


if __name__ == "__main__":
    print(page())
