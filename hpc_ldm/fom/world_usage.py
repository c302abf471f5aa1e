"""Finds where a user's code solves on `MPI.COMM_WORLD`, whose ranks hold different parameters."""

import ast
from collections.abc import Iterator
from pathlib import Path

_HARMLESS = {"rank", "size", "Get_rank", "Get_size", "Abort"}  # Users name scratch folders by the world's rank.
_FUNCTIONS = ast.FunctionDef | ast.Lambda


def world_uses(path: Path) -> list[str]:
    """Lists the places, in a file and in the modules beside it that it imports, that send messages on the world."""
    places = []
    files = [path]
    for file in files:
        try:
            tree = ast.parse(file.read_bytes())
        except (SyntaxError, ValueError):  # Importing the file will say so.
            continue
        tree.body = [node for node in tree.body if not (isinstance(node, ast.If) and "__main__" in ast.dump(node.test))]
        files += [found for found in dict.fromkeys(_imported_files(tree, path.parent, file)) if found not in files]
        places += [f"{file}, line {line}" for line in sorted(set(_lines_using_world(tree)))]
    return places


def _imported_files(tree: ast.Module, folder: Path, file: Path) -> Iterator[Path]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules = [folder.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.level < len(file.parents):
            base = (file.parents[node.level - 1] if node.level else folder).joinpath(*(node.module or "").split("."))
            modules = [base, *(base / alias.name for alias in node.names)]
        else:
            continue
        candidates = (found for module in modules for found in (Path(f"{module}.py"), module / "__init__.py"))
        yield from filter(Path.is_file, candidates)


def _lines_using_world(tree: ast.Module) -> Iterator[int]:
    """A name that is bound to the world counts as the world. So `comm = MPI.COMM_WORLD` is judged by its uses."""
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    functions = [node for node in ast.walk(tree) if isinstance(node, _FUNCTIONS)]
    in_functions = {node for function in functions for node in ast.walk(function)}
    # Whatever is bound to an argument called comm only stands in for the one that `generate` passes.
    in_takers = {node for function in functions if "comm" in _arguments(function) for node in ast.walk(function)}
    defaults = {node for node in in_takers if isinstance(parents[node], ast.arguments)}
    bindings = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign) and _is_world(node.value) and isinstance(node.targets[0], ast.Name)
    ]
    aliases = {ast.unparse(node.targets[0]) for node in bindings}
    for node in ast.walk(tree):
        is_alias = isinstance(node, ast.Name) and node.id in aliases and isinstance(node.ctx, ast.Load)
        if not isinstance(node, ast.expr) or not (is_alias or _is_world(node)):
            continue
        parent = parents[node]
        is_argument = node in defaults or (node in in_takers and ast.unparse(node) == "comm")
        # Every rank loads the file, so a broadcast at that time is right.
        is_harmless = isinstance(parent, ast.Attribute) and (parent.attr in _HARMLESS or node not in in_functions)
        if not (is_argument or is_harmless or parent in bindings):
            yield node.lineno


def _is_world(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr == "COMM_WORLD" and not ast.unparse(node.value).endswith(("PETSc", "SLEPc"))
    return isinstance(node, ast.Name) and node.id == "COMM_WORLD" and isinstance(node.ctx, ast.Load)


def _arguments(function: ast.FunctionDef | ast.Lambda) -> list[str]:
    return [node.arg for node in ast.walk(function.args) if isinstance(node, ast.arg)]
