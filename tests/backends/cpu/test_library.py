"""Which of the installed builds is chosen."""

import platform
import sys
from pathlib import Path

import pytest

from splat_ssim.backends.cpu import library
from splat_ssim.backends.cuda import source
from splat_ssim.backends.params import Variant
from splat_ssim.backends.request import KernelError


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="reads x86's /proc/cpuinfo"
)
@pytest.mark.parametrize("name", ["loss", "render"])
def test_every_build_that_the_processor_can_run_is_usable(name):
    flags = set(Path("/proc/cpuinfo").read_text().split())
    wanted = ["baseline"]
    if {"avx2", "fma"} <= flags:
        wanted.append("avx2")
    if {"avx2", "fma", "avx512f", "avx512dq"} <= flags:
        wanted.append("avx512")
    assert list(library.usable_builds(name)) == wanted


def test_a_bundle_without_our_files_is_not_told_to_install_a_compiler(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setattr(library, "_PACKAGE", tmp_path)
    monkeypatch.setattr(source, "resource", tmp_path.joinpath)
    for load in (library.usable_builds, lambda: source.sources(Variant())):
        with pytest.raises(KernelError, match="--collect-all splat_ssim"):
            load()
