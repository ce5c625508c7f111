"""A rewritten function is still the trainer's own, to pickles, compilers and reloaders."""

import ast
import builtins
import importlib
import inspect
import marshal
import pickle
import sys
import types

import pytest
import torch

from splat_ssim.swap import imports
from splat_ssim.swap.reporting import KERNEL, report
from tests.images import needs_torch
from tests.swap.conftest import PRELUDE, USUAL, assert_same, is_swapped, pair, plain_module

SCRIPTABLE = """
def ssim(a, b):
    ma, mb = F.avg_pool2d(a, 3, 1), F.avg_pool2d(b, 3, 1)
    shared = F.avg_pool2d(a * b, 3, 1) - ma * mb
    spread = F.avg_pool2d(a * a + b * b, 3, 1) - ma * ma - mb * mb
    return (2 * ma * mb + 1e-4) * (2 * shared + 9e-4) / (ma * ma + mb * mb + 1e-4) / (spread + 9e-4)
"""


def test_it_keeps_its_source_and_leaves_no_rewritten_bytecode(user_module, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    losses = user_module(USUAL)
    assert inspect.getsource(losses.ssim) == USUAL.lstrip() and is_swapped(losses, *pair())
    assert pickle.loads(pickle.dumps(losses.ssim)) is losses.ssim
    assert not list(tmp_path.rglob("*.pyc"))


def test_its_code_works_without_its_globals(user_module):
    """dill saves a script's function so."""
    losses = user_module(SCRIPTABLE)
    code = marshal.loads(marshal.dumps(losses.ssim.__code__))
    loaded = types.FunctionType(code, {"__builtins__": builtins, "F": torch.nn.functional})
    assert not assert_same(loaded, losses.plain.ssim, *pair())


def test_cloudpickles_copy_does_not_need_us(user_module):
    cloudpickle, losses = pytest.importorskip("cloudpickle"), user_module(SCRIPTABLE)
    losses.ssim.__module__ = "__main__"
    saved = cloudpickle.dumps(losses.ssim)
    assert b"splat_ssim.swap" not in saved
    assert not assert_same(pickle.loads(saved), losses.plain.ssim, *pair())


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:Output nr"
)
@pytest.mark.parametrize("tool", [lambda f, _: torch.jit.script(f), torch.jit.trace])
def test_torchscript_gets_the_trainers_own(user_module, tool):
    losses = user_module(SCRIPTABLE)
    assert not assert_same(tool(losses.ssim, pair()), losses.plain.ssim, *pair(20, 20))


@needs_torch(2, 0)
def test_it_compiles_once_into_one_graph(user_module, said):
    losses, graphs = user_module(SCRIPTABLE), []
    compiled = torch.compile(
        losses.ssim, fullgraph=True, backend=lambda g, _: graphs.append(g) or g
    )
    for _ in range(2):
        assert not assert_same(compiled, losses.plain.ssim, *pair())
    assert len(graphs) == 1 and "torch.compile compiles it" in said()
    assert is_swapped(losses, *pair())


def test_a_reloaded_module_is_swapped_with_its_edit(user_module, tmp_path):
    losses = user_module(USUAL)
    source = PRELUDE + USUAL.replace("0.03 **", "0.3 **")
    (tmp_path / "losses.py").write_text(source)
    assert assert_same(importlib.reload(losses).ssim, plain_module(source).ssim, *pair())


def test_a_module_that_is_loaded_already_is_rewritten_unless_its_file_has_changed(
    user_module, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "meta_path", sys.meta_path[1:])
    losses = user_module(f"{USUAL}\n{USUAL.replace('def ssim', 'def stale')}")
    table = {"ssim": losses.ssim}
    before, _, after = (tmp_path / "losses.py").read_text().rpartition("0.03")
    (tmp_path / "losses.py").write_text(f"{before}0.30{after}")
    monkeypatch.setattr(imports, "_seen", set(sys.modules) - {"losses"})
    imports.rewrite_loaded_modules()
    assert assert_same(table["ssim"], losses.plain.ssim, *pair())
    assert not is_swapped(losses, *pair(), name="stale")


def test_a_notebooks_later_cells_are_rewritten(swap, monkeypatch):
    shell = types.SimpleNamespace(ast_transformers=[])
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    imports.follow_notebook()
    cell = shell.ast_transformers[0].visit(ast.parse(PRELUDE + USUAL))
    plain_module(compile(cell, "<cell>", "exec")).ssim(*pair())
    assert report.calls == {KERNEL: 1}


def test_a_docstring_a_future_import_and_a_declared_encoding_are_kept(swap, tmp_path):
    start = '# coding: gbk\n"""损失"""\nfrom __future__ import annotations\n'
    (tmp_path / "losses.py").write_bytes((start + PRELUDE + USUAL).encode("gbk"))
    losses = importlib.import_module("losses")
    assert losses.__doc__ == "损失"
    assert assert_same(losses.ssim, plain_module(PRELUDE + USUAL).ssim, *pair())
