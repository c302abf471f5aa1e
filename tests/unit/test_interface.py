"""The public interface. Lines may be added to released/interface.txt, and none may go."""

import inspect
import re
import typing

from support import ROOT

import hpc_ldm
from hpc_ldm.cli.app import app
from hpc_ldm.config.loading import PRESETS
from hpc_ldm.config.schema import SECTIONS
from hpc_ldm.search.sweep import SearchSettings


def signature(name, function):
    parameters = (one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values())
    return f"{name}{inspect.Signature(list(parameters))}"


def words_of(kind):
    """The values of every Literal within a type."""
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [word for inner in typing.get_args(kind) for word in words_of(inner)]


def calls():
    model = hpc_ldm.load("burgers")
    yield from (signature(name, getattr(hpc_ldm, name)) for name in hpc_ldm.__all__ if name != "HpcLdmError")
    yield from (signature(f"model.{name}", getattr(model, name)) for name in dir(model) if not name.startswith("_"))


def flags():
    for command in (name for name in app if not name.startswith("-")):
        yield f"hpc-ldm {command}"
        for argument in app[command].assemble_argument_collection():
            for word in words_of(argument.hint) or [""]:
                yield f"hpc-ldm {command} {argument.name} {word}".strip()


def settings():
    yield from (f"preset {name}" for name in PRESETS)
    for name, section in (SECTIONS | {"search": SearchSettings}).items():
        for key, field in section.model_fields.items():
            yield from (f"{name}.{key} {word}".strip() for word in dict.fromkeys(words_of(field.annotation)) or [""])


def test_what_was_released_is_offered_and_nothing_else():
    assert {*calls(), *flags(), *settings()} == set((ROOT / "tests/released/interface.txt").read_text().splitlines())


def test_the_reference_has_every_call_and_member():
    page = (ROOT / "docs/reference/python.md").read_text().replace('"', "'")
    assert [call for call in calls() if f"`{call}`" not in page] == []
    members = {*hpc_ldm.Problem.__annotations__, *dir(hpc_ldm.Problem), "HpcLdmError"}
    assert [name for name in members if name[0] != "_" and not re.search(rf"`{name}\b", page)] == []
