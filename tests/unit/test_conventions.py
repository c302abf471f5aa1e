"""The rules of docs/architecture.md that ruff has no check for."""

import ast
import re

import pytest
from support import ROOT

FOLDERS = ("hpc_ldm", "benchmarks", "examples", "scripts", "tests")


def is_truth_value(node):
    """Only the syntax is looked at, so a name that holds a truth value is noticed only if it begins with is_."""
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    is_named = isinstance(node, ast.Name) and node.id.startswith("is_")
    is_converted = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
    return isinstance(node, ast.Compare) or is_negation or is_named or is_converted


def faults_in(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node):
            yield node.lineno, "a class without a docstring"
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and re.match(
            r"(Of|With|Those) ", ast.get_docstring(node) or ""
        ):
            yield node.lineno, "a docstring without its subject"
        if isinstance(node, ast.Assign):
            unpacks_a_tuple = isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
            if unpacks_a_tuple or len(node.targets) > 1:
                yield node.lineno, "several bindings"
        is_arithmetic = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div)
        if is_arithmetic and (is_truth_value(node.left) or is_truth_value(node.right)):
            yield node.lineno, "arithmetic on a truth value"


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_code_keeps_the_rules(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    assert [f"{path}:{line}: {fault}" for path in paths for line, fault in faults_in(path.read_text())] == []


@pytest.mark.parametrize(
    "code",
    ["class A: pass", "def f(): 'Of x.'", "a, b = 1, 2", "a = b = 1", "'s' * (n > 1)", "n + is_odd", "1 - (not a)"],
)
def test_each_fault_is_noticed(code):
    assert len(list(faults_in(code))) == 1
