"""Gets each module's source to `rewriting`: at its import, or afterwards for `install()`."""

from __future__ import annotations

import ast
import gc
import os
import sys
import warnings
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, FunctionType, ModuleType
from typing import Any, Iterator, Sequence

from . import missing, rewriting
from .hook import HOOK, LIBRARY_FUNCTIONS
from .reporting import report

STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
# Trainers import hundreds of these packages' modules, and to read them all would slow their start.
SKIPPED_PACKAGES = ("splat_ssim", "torch", "numpy", "scipy", "matplotlib", "kornia", "torchmetrics")
NAMES_OF_SSIM = (b"ssim", b"SSIM")
NAMES_OF_BLURS = (b"conv2d(", b"avg_pool2d(", b"AvgPool2d(")
SCRIPTS = ("__main__", "__mp_main__")
_seen: set[str] = set()  # These modules need no second look.


def _source_if_wanted(name: str, path: object) -> bytes | None:
    """The source of a module that may compute SSIM. To parse every module would take too long."""
    if name.partition(".")[0] in SKIPPED_PACKAGES and name not in LIBRARY_FUNCTIONS:
        return None
    if not isinstance(path, str) or not path.endswith(".py"):
        return None
    is_installed = bool({"site-packages", "dist-packages"}.intersection(path.split(os.sep)))
    if path.startswith(STANDARD_LIBRARY) and not is_installed:
        return None
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError:
        return None
    words = NAMES_OF_SSIM if is_installed else NAMES_OF_SSIM + NAMES_OF_BLURS
    return source if b"torch" in source and any(word in source for word in words) else None


def _parse(source: bytes, path: str) -> ast.Module | None:
    """Python itself gives the errors and the warnings, when it compiles the file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return ast.parse(source, path)
        except (SyntaxError, ValueError):
            return None


def rewritten_code(name: str, path: str) -> CodeType | None:
    """None if nothing in the module is to change."""
    with report.containing_errors(f"did not swap anything in {name}"):
        source = _source_if_wanted(name, path)
        tree = _parse(source, path) if source else None
        if tree and rewriting.rewrite(tree, name):
            return compile(tree, path, "exec", dont_inherit=True)
    return None


class _RewritingLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType | None:
        """Rewritten code never gets into a .pyc file, where plain Python would find it."""
        return rewritten_code(fullname, self.path) or super().get_code(fullname)


class ImportHook:
    """Stands first in sys.meta_path, and lets the other finders do the finding."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = self._spec_of_the_others(name, path, target)
        with report.containing_errors(f"did not swap anything in {name}"):
            if name == "torch":  # The script has begun by now.
                explain_missed_modules(SCRIPTS)
            if spec and type(spec.loader) is SourceFileLoader:
                _seen.add(name)
                if _source_if_wanted(name, spec.origin):
                    spec.loader = _RewritingLoader(name, spec.loader.path)
            if name in missing.NAMES:
                return missing.with_stand_in(name, spec)
        return spec

    def _spec_of_the_others(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None
    ) -> ModuleSpec | None:
        start = sys.meta_path.index(self) + 1 if self in sys.meta_path else 0
        for finder in sys.meta_path[start:]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                return spec
        return None


def _unseen_modules(names: Sequence[str]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """The name, the globals and the path of each that is loaded, and that we have not compiled."""
    for name in names:
        module = sys.modules.get(name)
        if type(module) is ModuleType and name not in _seen and rewriting.HOOK not in vars(module):
            yield name, vars(module), str(vars(module).get("__file__"))


def _definitions_in(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _definitions_in(constant)


def _replace_code(namespace: dict[str, Any], old_code: CodeType, new_code: CodeType) -> bool:
    """Changes the functions that still have the file's old code. Says if there were any."""
    new_by_place = {(each.co_name, each.co_firstlineno): each for each in _definitions_in(new_code)}
    outdated = [
        old
        for old in _definitions_in(old_code)
        if old.co_name.isidentifier() and new_by_place[old.co_name, old.co_firstlineno] != old
    ]
    referrers = gc.get_referrers(namespace)
    functions = [
        each for each in referrers if type(each) is FunctionType and each.__code__ in outdated
    ]
    for function in functions:
        namespace[rewriting.HOOK] = HOOK
        function.__code__ = new_by_place[
            function.__code__.co_name, function.__code__.co_firstlineno
        ]
    return bool(functions)


def rewrite_loaded_modules() -> None:
    for name, namespace, path in _unseen_modules(list(sys.modules)):
        new_code = rewritten_code(name, path)
        if new_code is not None:
            with open(path, "rb") as file:
                old_code = compile(file.read(), path, "exec", dont_inherit=True)
            if not _replace_code(namespace, old_code, new_code):
                explain_missed_modules([name])
        elif name not in SCRIPTS:
            _seen.add(name)


def explain_missed_modules(names: Sequence[str]) -> None:
    """Names each SSIM that we could have rewritten, if we had been the one to compile it."""
    for name, _, path in _unseen_modules(names):
        source = _source_if_wanted(name, path)
        tree = _parse(source, path) if source else None
        reason = "another import hook has compiled its module"
        if name in SCRIPTS:
            reason = (
                "it is in a script that Python or another launcher has compiled. Move it into a "
                "module, or start the script with `splat-ssim run SCRIPT`"
            )
        for function in rewriting.rewrite(tree, name) if tree else []:
            report.not_swapped(function, reason)


class _CellRewriter(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        with report.containing_errors("did not swap anything in this cell"):
            if isinstance(node, ast.Module):
                rewriting.rewrite(node, "__main__")
        return node


def follow_notebook() -> None:
    """IPython gives us each later cell's syntax tree."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_ipython() if get_ipython else None
    if shell is not None:
        shell.ast_transformers.append(_CellRewriter())
