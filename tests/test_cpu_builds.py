"""cpu/ in forms that this machine's own builds do not cover."""

import ctypes
from pathlib import Path

import torch
from hypothesis import given

from splat_ssim.backends import native
from tests.host.build import shared_library
from tests.test_kernels import QUICK, calls, check_call

ROOT = Path(__file__).parent.parent


def test_sixteen_lanes_on_threads_of_our_own(monkeypatch):
    """AVX-512's geometry, on any processor; and without torch's OpenMP pool, as on macOS."""
    paths = [*ROOT.glob("cpu/*"), *ROOT.glob("cuda/*.h")]
    sources = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in sorted(paths)}
    flags = ["-Og", "-DLANES=16", "-Wno-psabi", "-fvisibility=hidden"]
    library = ctypes.CDLL(
        shared_library(sources, ["cpu/ssim.cpp", "cpu/runtime.cpp"], flags, ["-pthread"])
    )
    monkeypatch.setattr(native, "library", lambda: library)
    QUICK(given(calls())(lambda call: check_call(call, torch.device("cpu"))))()
