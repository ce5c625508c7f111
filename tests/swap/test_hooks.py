"""A hooked function is still the trainer's own, to its tables, pickles, reloaders and compilers."""

import builtins
import importlib
import inspect
import io
import marshal
import os
import sys
import time
import types

import pytest
import torch

from splat_ssim.swap import hooks
from tests.images import needs_torch
from tests.swap.conftest import PLAIN, assert_as_before, pair, settles_on_kernel

REGISTRY = f"""{PLAIN}
LOSSES = {{"ssim": ssim}}
class Criterion(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.function = LOSSES["ssim"]
    def forward(self, a, b):
        return self.function(a, b) * (1 if self.function is ssim else -1)
"""


def test_a_function_is_still_the_one_in_its_modules_table_and_can_be_saved(user_module):
    criterion = user_module(REGISTRY).Criterion()
    assert settles_on_kernel(criterion, *pair()) and criterion(*pair()) > 0
    torch.save(criterion, io.BytesIO())


SIGNATURES = {
    "a, b, size=11": ((), {}),
    "a, b, *rest, size=11, **others": ((1, 2), {"size": 7, "self": 3}),
    "a, b, *, size": ((), {"size": 7}),
}
if sys.version_info >= (3, 8):
    SIGNATURES["a, /, b, size=11, **others"] = (), {"a": 1}


@pytest.mark.parametrize("parameters", SIGNATURES)
def test_it_keeps_its_signature_and_its_source(user_module, parameters):
    source = f"def ssim({parameters}):\n    return similarity(a, b, size).mean()\n"
    ssim, (args, kwargs) = user_module(source).ssim, SIGNATURES[parameters]
    assert str(inspect.signature(ssim)) == f"({parameters})" and inspect.getsource(ssim) == source
    x, y = pair()
    assert settles_on_kernel(lambda x, y: ssim(x, y, *args, **kwargs), x, y)
    wanted = sys.modules["losses"].similarity(x, y, kwargs.get("size", 11)).mean()
    assert ssim(x, y, *args, **kwargs).item() == pytest.approx(wanted.item(), abs=2e-5)


def test_a_method_with_a_closure_and_a_function_under_a_decorator(user_module):
    losses = user_module("""
        class Base:
            def score(self, a, b): return similarity(a, b).mean()
        class SSIM(Base):
            def __call__(self, a, b): return super().score(a, b)
        @torch.enable_grad()
        def ssim(a, b): return similarity(a, b).mean()""")
    assert settles_on_kernel(losses.SSIM(), *pair()) and settles_on_kernel(losses.ssim, *pair())


@pytest.mark.parametrize("name", ["ssim", "_ssim"])
@pytest.mark.parametrize("whole", [False, True], ids=["its code alone", "the whole module"])
def test_a_reloaders_edit_takes_effect(user_module, name, whole):
    """IPython gives each old function its new code; before version 9, by reloading the module."""
    bodies = {"_ssim": "similarity(a, b).mean()", "ssim": "_ssim(a, b)"}
    losses = user_module("".join(f"def {each}(a, b): return {bodies[each]}\n" for each in bodies))
    old, ssim, images = getattr(losses, name), losses.ssim, pair()
    assert settles_on_kernel(ssim, *images)
    before = ssim(*images).item()

    edited = f"def {name}(a, b): return 2 * {bodies[name]}\n"
    if whole:
        with open(losses.__file__, "a") as file:
            file.write(edited)
        os.utime(losses.__file__, (time.time() + 9,) * 2)
        old.__code__ = getattr(importlib.reload(losses), name).__code__
    else:
        namespace = {}
        exec(edited, namespace)
        old.__code__ = namespace[name].__code__
    assert [ssim(*images).item() for _ in range(3)] == pytest.approx([2 * before] * 3, abs=1e-4)
    assert assert_as_before(ssim, *images)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_hooked_module_can_still_be_scripted(user_module):
    source = """
        class SSIM(torch.nn.Module):
            def forward(self, a, b):
                return F.avg_pool2d(a * b, 3, 1)"""
    module, (x, y) = user_module(source).SSIM(), pair()
    assert torch.equal(torch.jit.script(module)(x, y), module(x, y))


@needs_torch(2, 4)
def test_compiled_code_keeps_the_original(user_module):
    losses = user_module(f"{PLAIN}def loss(a, b): return (a - b).abs().mean() - ssim(a, b)")
    assert settles_on_kernel(losses.loss, *pair())
    assert not assert_as_before(
        torch.compile(losses.loss, fullgraph=True, backend="eager"), *pair()
    )


@needs_torch(2, 4)
def test_a_compiled_ssim_is_compiled_once(user_module):
    losses = user_module("""
        graphs = []
        @torch.compile(backend=lambda graph, inputs: graphs.append(graph) or graph)
        def ssim(a, b): return similarity(a, b).mean()""")
    for _ in range(3):
        losses.ssim(*pair())
    assert len(losses.graphs) == 1


@needs_torch(2, 1)
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_l1(user_module, fullgraph):
    losses = user_module(f"""
        @torch.compile(backend="eager", fullgraph={fullgraph})
        def l1_loss(a, b): return torch.abs(a - b).mean()""")
    x, y = pair()
    assert torch.equal(losses.l1_loss(x, y), (x - y).abs().mean())


def test_a_hooked_functions_code_works_without_its_hook(user_module):
    """dill saves a script's function as its code and its closure, and not its globals."""
    losses = user_module("""
        def make(scale):
            def l1_loss(a, type, *, offset): return scale * abs(a - type).mean() + offset
            return l1_loss
        l1_loss = make(3)""")
    code, closure = losses.l1_loss.__code__, losses.l1_loss.__closure__
    assert hooks.hook_name_in(code)
    loaded = types.FunctionType(
        marshal.loads(marshal.dumps(code)), {"__builtins__": builtins}, closure=closure
    )
    assert loaded(torch.ones(2), 0, offset=1) == 4
