"""Runs the trainer's script as Python would, but adopts each function right after its definition.

No import passes through a script. Its functions could be found at the first backward pass, but
one that is running by then, such as gsplat's `train`, could no longer be changed.
"""

from __future__ import annotations

import ast
import builtins
import os
import sys
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

_ADOPT = f"__import__('sys').modules['{__package__}.adoption'].adopt_functions(globals())"


class _AdoptAfterDefinitions(ast.NodeTransformer):
    """Adds a statement after each top-level `def` and `class`. It does not look inside them."""

    def visit(self, node: ast.AST) -> ast.AST | list[ast.AST]:
        if not isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
            return self.generic_visit(node)
        (statement,) = ast.parse(_ADOPT).body
        for part in ast.walk(statement):
            ast.copy_location(part, node)
        return [node, statement]


def compile_script(path: str) -> CodeType:
    with open(path, "rb") as file:
        module = ast.parse(file.read(), path)
    _AdoptAfterDefinitions().visit(module)
    return compile(module, path, "exec", dont_inherit=True)


def become(script: str) -> dict[str, Any]:
    """Sets the process up as `python SCRIPT` would, and returns the script's globals."""
    main = ModuleType("__main__")
    path = os.path.abspath(script) if sys.version_info >= (3, 9) else script
    vars(main).update(__file__=path, __cached__=None, __builtins__=builtins, __annotations__={})
    main.__loader__ = SourceFileLoader("__main__", path)
    sys.modules["__main__"] = main
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = os.path.dirname(os.path.realpath(script))
    return vars(main)
