"""The real compilers and headers, the library finder and the compile cache."""

import ctypes
import locale
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from devtools.compilers import ARCHITECTURES, EVERY_VARIANT, ptx, resources
from devtools.host.build import NVIDIA_HEADERS
from splat_ssim.backends import params
from splat_ssim.backends.cuda import cache, driver, find, nvrtc, source
from splat_ssim.backends.cuda.nvrtc import Nvrtc
from splat_ssim.backends.params import Variant
from splat_ssim.backends.request import KernelError
from tests.backends.cuda.headers import assert_as_in_headers
from tests.marks import slow


@pytest.mark.parametrize("major", [11, 12, 13])
@pytest.mark.parametrize("share", ["one", *slow("a dozen")])
@pytest.mark.toolchain
def test_the_variants_compile(major, share):
    """Each compiler takes another dozen, with every flag in them; the report takes all."""
    compiler, (*dozen, last) = Nvrtc.find(major), EVERY_VARIANT[major::23]
    variants = [last] if share == "one" else dozen
    with ThreadPoolExecutor(2) as pool:
        listings = list(pool.map(lambda kind: ptx(compiler, kind, 75), variants))
    assert compiler.version.startswith(f"{major}.") and len(EVERY_VARIANT) == 296
    for listing in listings:
        sizes = set(re.findall(r"\.param \.align 8 \.b8 ssim_\w+\[(\d+)\]", listing))
        assert sizes == {str(ctypes.sizeof(params.KernelParams))} and "atom." not in listing


def assert_fits(variant, architecture):
    kernels = resources(Nvrtc.find(13 if architecture >= 75 else 12), variant, architecture)
    assert len(kernels) == 2 + variant.x.is_floating_point
    # With a mask, 64 KB of shared memory hold a block fewer.
    least_warps = 6 if variant.masked else 12
    for each in kernels.values():
        assert each.stack_bytes == each.spill_bytes == 0 and each.resident_warps >= least_warps


@pytest.mark.toolchain
def test_no_spills_where_registers_are_scarcest():
    """From sm_90 on, one pass has no register to spare."""
    of_bytes = Variant(y=torch.uint8, one_pass=True, saves_signs=True)
    assert_fits(of_bytes, 90)
    assert_fits(of_bytes._replace(interleaved=True, clamps=True), 90)
    assert_fits(Variant(one_pass=True), 120)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.toolchain
@pytest.mark.slow
def test_no_spills_and_enough_resident_warps(architecture):
    variants = [Variant(interleaved=True, one_pass=True)]  # these four are the tightest
    variants += [Variant(y=torch.uint8, masked=True, interleaved=True)]
    variants += [Variant(interleaved=True, one_pass=True, saves_signs=True)]
    variants += [Variant(torch.float16, torch.uint8, True, True, interleaved=True, clamps=True)]
    if architecture in (75, 89, 120):
        variants += [Variant(), Variant(interleaved=True), Variant(one_pass=True)]
        variants += [Variant(torch.uint8, torch.uint8, masked=True, interleaved=True)]
    for variant in variants:
        assert_fits(variant, architecture)


@pytest.mark.parametrize("architecture, start", [(86, b"\x7fELF"), (120, b"//")])
@pytest.mark.toolchain
def test_machine_code_for_a_known_card_and_ptx_for_a_newer_one(architecture, start):
    compiler = Nvrtc.find(11)
    options = compiler.options(compiler.target(architecture)) + source.defines(EVERY_VARIANT[0])
    assert compiler.compile(source.sources(EVERY_VARIANT[0]), options).startswith(start)


@pytest.mark.toolchain
def test_compiling_leaves_the_encoding_of_the_users_files():
    def encodings_around_a_compile():
        before = locale.nl_langinfo(locale.CODESET)
        Nvrtc.find(11)
        return before, locale.nl_langinfo(locale.CODESET)

    usual = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    try:
        with ThreadPoolExecutor(1) as fresh_thread:
            assert fresh_thread.submit(encodings_around_a_compile).result() == ("UTF-8", "UTF-8")
    finally:
        locale.setlocale(locale.LC_CTYPE, usual)


@pytest.mark.toolchain
def test_compiler_failures_name_their_cause():
    compiler = Nvrtc.find(13)
    with pytest.raises(KernelError, match="sm_61"):
        compiler.target(61)
    with pytest.raises(KernelError, match="nonsense"):
        compiler.compile({source.MAIN_SOURCE: "nonsense here;"}, [])
    with pytest.raises(KernelError, match="pip install"):
        Nvrtc.find(99)


@pytest.mark.toolchain
def test_our_signatures_are_the_headers():
    claims = ["CU_STREAM_CAPTURE_STATUS_NONE == 0"]
    for name in (
        "COMPUTE_CAPABILITY_MAJOR",
        "COMPUTE_CAPABILITY_MINOR",
        "MAX_SHARED_MEMORY_PER_BLOCK_OPTIN",
    ):
        claims.append(f"CU_DEVICE_ATTRIBUTE_{name} == {getattr(driver, name)}")
    claims.append(
        f"CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES == {driver.MAX_DYNAMIC_SHARED_SIZE_BYTES}"
    )
    signatures = {**driver.CUDA.signatures(), **nvrtc.SIGNATURES}
    assert_as_in_headers(signatures, claims, ["cuda.h", "nvrtc.h"], [f"-I{NVIDIA_HEADERS}"])


@pytest.mark.parametrize(
    "machine, path",
    [
        ("aarch64", "cuda/targets/aarch64-linux/lib/libnvrtc.so.12"),
        ("aarch64", "cuda-12.8/targets/sbsa-linux/lib/libnvrtc.so.12"),
        ("x86_64", "cuda/targets/x86_64-linux/lib/libnvrtc.so.12"),
    ],
)
def test_the_finder_knows_the_systems_toolkit(tmp_path, monkeypatch, machine, path):
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).touch()
    monkeypatch.setattr(find, "SYSTEM_TOOLKIT", str(tmp_path / "cuda"))
    monkeypatch.setattr(find.platform, "machine", lambda: machine)
    assert str(tmp_path / path) in find.nvrtc_candidates(12)


@pytest.mark.parametrize(
    "major, path",
    [
        (11, "site/nvidia/cuda_nvrtc/lib/libnvrtc.so.11.2"),
        (13, "site/nvidia/cu13/lib/libnvrtc.so.13"),
        (11, "site/torch/lib/libnvrtc-672ee683.so.11.2"),
        (12, "site/torch/lib/nvrtc64_120_0.dll"),
        (12, "site/nvidia/cuda_nvrtc/bin/nvrtc64_120_0.dll"),
        (12, "conda/lib/libnvrtc.so.12"),
        (11, "conda/bin/nvrtc64_112_0.dll"),
        (12, "conda/Library/bin/nvrtc64_120_0.dll"),
    ],
)
def test_the_finder_knows_each_layout(tmp_path, monkeypatch, major, path):
    library = tmp_path / path
    library.parent.mkdir(parents=True)
    for name in (library.name, "libnvrtc.so.10.2", f"libnvrtc-builtins.so.{major}.0"):
        library.with_name(name).touch()
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "site/torch/__init__.py"))
    monkeypatch.setattr(sys, "path", [])
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "conda"))
    assert next(find.nvrtc_candidates(major)) == str(library)


class CountingCompiler:
    identity, calls = "1.0", 0

    def compile(self, sources, options):
        self.calls += 1
        return repr((self.identity, sources, options)).encode()


def test_cache_keys_and_damaged_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("SPLAT_SSIM_CACHE", str(tmp_path))
    compiler, newer = CountingCompiler(), CountingCompiler()
    newer.identity = "1.1"
    jobs = [({"a": "1"}, ["sm_80"]), ({"a": "2"}, ["sm_80"]), ({"a": "1"}, ["sm_89"])]
    first = [cache.compile_cached(compiler, *job) for job in jobs]
    assert [cache.compile_cached(compiler, *job) for job in jobs] == first and compiler.calls == 3
    assert len({*first, cache.compile_cached(newer, *jobs[0])}) == 4
    for damage in (lambda data: data[:-1], lambda data: b"", lambda data: data[:-1] + b"?"):
        for entry in tmp_path.iterdir():
            entry.write_bytes(damage(entry.read_bytes()))
        assert [cache.compile_cached(compiler, *job) for job in jobs] == first


def test_cache_in_a_home_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "home").touch()  # not even root can make a folder under a file
    for name in ("SPLAT_SSIM_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cache.compile_cached(CountingCompiler(), {}, []) == b"('1.0', {}, [])"


@pytest.mark.toolchain
@pytest.mark.slow
def test_cache_with_processes_racing(tmp_path, monkeypatch):
    monkeypatch.setenv("SPLAT_SSIM_CACHE", str(tmp_path))
    program = """if True:
        import os, types
        from splat_ssim.backends.cuda.cache import compile_cached
        compiler = types.SimpleNamespace(identity="", compile=lambda s, o: o[0].encode() * 99999)
        children = [os.fork() for _ in range(2)]
        good = all(compile_cached(compiler, {}, [str(i)]) == b"%d" % i * 99999 for i in range(60))
        print(good, flush=True)"""
    assert subprocess.check_output([sys.executable, "-c", program]).count(b"True") == 4
    assert len(list(tmp_path.iterdir())) == 60


@pytest.mark.skipif(not torch.version.cuda, reason="needs a CUDA build of torch, but no GPU")
def test_the_nvrtc_that_this_torch_gets_compiles_the_kernels():
    compiler = Nvrtc.find()
    for variant in Variant(one_pass=True), Variant(torch.float16, torch.uint8, True, True, True):
        options = compiler.options(compiler.target(75)) + source.defines(variant)
        assert compiler.compile(source.sources(variant), options).startswith(b"\x7fELF")


def test_a_torch_with_cuda_10_is_told_what_to_install(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "10.2")
    monkeypatch.setenv("SPLAT_SSIM_NVRTC", "no-such-library")
    with pytest.raises(KernelError, match='pip install "nvidia-cuda-nvrtc-cu11"'):
        Nvrtc.find()
