"""Today's public interface, in the words of tests/released/interface.txt."""

import inspect
import typing

import hpc_ldm
from hpc_ldm.cli.app import app
from hpc_ldm.config.loading import PRESETS
from hpc_ldm.config.schema import SECTIONS
from hpc_ldm.search.sweep import SearchSettings

# Users name these, and never call them.
TYPES = ("HpcLdmError", "Surrogate", "model.info")


def calls():
    """Maps the name of each public function, constructor and method to the thing itself."""
    model = hpc_ldm.load("burgers")
    functions = {name: getattr(hpc_ldm, name) for name in hpc_ldm.__all__ if name not in TYPES}
    return functions | {
        f"model.{name}": getattr(model, name) for name in dir(model) if name[0] != "_" and name != "info"
    }


def signature_line(name, function):
    parameters = (one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values())
    return f"{name}{inspect.Signature(list(parameters))}"


def words_of(kind):
    """Lists the values of every Literal within a type."""
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [word for inner in typing.get_args(kind) for word in words_of(inner)]


def flags():
    for command in (name for name in app if not name.startswith("-")):
        yield f"hpc-ldm {command}"
        for argument in app[command].assemble_argument_collection():
            for word in words_of(argument.hint) or [""]:
                yield f"hpc-ldm {command} {argument.name} {word}".strip()


def settings():
    yield from (f"preset {name}" for name in PRESETS)
    for name, section in (SECTIONS | {"search": SearchSettings}).items():
        for key, setting in section.model_fields.items():
            yield from (f"{name}.{key} {word}".strip() for word in dict.fromkeys(words_of(setting.annotation)) or [""])
