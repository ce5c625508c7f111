"""AMD's own compiler and headers, and what a ROCm user gets if anything is missing.

With HOST_GPU=amd, the other tests of the launcher and the source run through HIP.
"""

import ctypes
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import splat_ssim as S
from devtools.compilers import EVERY_VARIANT
from splat_ssim.backends import devices
from splat_ssim.backends.cuda import find, hip, hiprtc, kernels, source
from splat_ssim.backends.params import KernelParams, Variant
from splat_ssim.backends.request import KernelError
from tests.backends.cuda.headers import assert_as_in_headers
from tests.images import assert_same_loss, noisy_pair, textbook_loss

# A seventeenth has every dtype, and every flag both on and off, for both kinds of kernel.
COVERING = [*EVERY_VARIANT[::17], Variant(interleaved=True, one_pass=True, saves_signs=True)]


@pytest.fixture(scope="module")
def compiler():
    ctypes.CDLL("libamdhip64.so")  # as torch would have
    return hiprtc.Hiprtc.find()


def noted(image, key):
    """Each kernel's value in the image's notes, which are in MessagePack."""
    values = []
    for match in re.finditer(re.escape(key), image):
        first, *rest = image[match.end() : match.end() + 3]
        values.append(
            first if first < 128 else rest[0] if first == 0xCC else rest[0] * 256 + rest[1]
        )
    return values


@pytest.mark.rocm
@pytest.mark.parametrize("target, lanes", [("gfx1030", 32), ("gfx90a:sramecc+:xnack-", 64)])
def test_the_variants_compile_with_no_spill(compiler, target, lanes):
    def image_of(variant):
        variant = source.variant_within(variant, hip.HipContext.max_block_threads, hip.SHARED_BYTES)
        options = compiler.options(target) + source.defines(variant)
        return compiler.compile(source.sources(variant), options)

    for field in Variant._fields:
        assert len({getattr(variant, field) for variant in COVERING}) > 1
    with ThreadPoolExecutor(2) as pool:
        for variant, image in zip(COVERING, pool.map(image_of, COVERING)):
            count = len(source.kernel_names(variant))
            assert noted(image, b".wavefront_size") == [lanes] * count
            assert noted(image, b".vgpr_spill_count") == [0] * count, variant
            assert noted(image, b".private_segment_fixed_size") == [0] * count, variant
            assert noted(image, b".size").count(ctypes.sizeof(KernelParams)) == count


@pytest.mark.rocm
def test_a_failure_to_compile_names_its_cause(compiler):
    with pytest.raises(KernelError, match="nonsense"):
        compiler.compile({source.MAIN_SOURCE: "nonsense here;"}, compiler.options("gfx1030"))


@pytest.mark.rocm
def test_our_signatures_are_the_headers():
    """HIP_HEADERS may name a folder with another version's, to come before the system's."""
    claims = ["hipSuccess == 0", "HIPRTC_SUCCESS == 0", "hipStreamCaptureStatusNone == 0"]
    claims += ["HIP_VERSION / 10000000 == HIP_VERSION_MAJOR"]
    headers = ["hip/hip_runtime_api.h", "hip/hiprtc.h"]
    flags = ["-D__HIP_PLATFORM_AMD__", f"-I{os.environ.get('HIP_HEADERS', '.')}"]
    assert_as_in_headers({**hip.HIP.signatures(), **hiprtc.SIGNATURES}, claims, headers, flags)


@pytest.fixture
def rocm(tmp_path, monkeypatch):
    """Takes the libraries that the process is to have loaded."""
    monkeypatch.setattr(torch.version, "hip", "6.2.41133")
    monkeypatch.setattr(find, "MAPPED_FILES", str(tmp_path / "maps"))

    def load(*names):
        lines = [f"7f00-7f10 r-xp 00000000 08:01 42      {tmp_path / name}\n" for name in names]
        (tmp_path / "maps").write_text("".join(2 * lines))
        return [str(tmp_path / name) for name in names]

    return load


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of libraries")
def test_the_libraries_are_torchs_own(rocm, monkeypatch):
    runtime, _, compiler = rocm("my env/libamdhip64.so.6", "libhiprtc-builtins.so", "libhiprtc.so")
    sdk = SimpleNamespace(find_libraries=lambda name: [f"/sdk/{name}"])
    monkeypatch.setitem(sys.modules, "rocm_sdk", sdk)
    assert find.hip_runtime() == runtime
    assert list(find.hiprtc_candidates()) == [compiler, "/sdk/hiprtc", runtime]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of libraries")
@pytest.mark.parametrize("version", ["7.14.60850-0000000", "7.1.25445-7484b05b13", "6.2.60204"])
def test_a_systems_libraries_are_found_whatever_ends_their_names(rocm, version):
    runtime, compiler = rocm(f"lib/libamdhip64.so.{version}", f"lib/libhiprtc.so.{version}")
    assert find.hip_runtime() == runtime and next(find.hiprtc_candidates()) == compiler


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of libraries")
@pytest.mark.parametrize("folder", ["site/torch/lib", "site/_rocm_sdk_core/lib"])
def test_of_two_sets_of_libraries_torchs_own_is_taken(rocm, monkeypatch, tmp_path, folder):
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "site/torch/__init__.py"))
    sdk = SimpleNamespace(find_libraries=lambda name: [tmp_path / f"{folder}/lib{name}.so"])
    monkeypatch.setitem(sys.modules, "rocm_sdk", sdk if "sdk" in folder else None)
    names = ["libamdhip64.so", "libhiprtc.so"]
    *_, runtime, compiler = rocm(*(f"{each}/{name}" for each in ("opt", folder) for name in names))
    assert find.hip_runtime() == runtime and next(find.hiprtc_candidates()) == compiler


@pytest.mark.rocm
def test_the_compiler_goes_by_rocms_version(compiler, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2.41133")
    other = hiprtc.Hiprtc(compiler.path)
    assert other.version == "of ROCm 6.2.41133" and other.identity != compiler.identity


@pytest.mark.parametrize(
    "libraries", [[], ["libamdhip64.so"], ["a/libamdhip64.so", "b/libamdhip64.so"]], ids=str
)
def test_without_a_usable_runtime_torch_takes_over_with_one_warning(rocm, monkeypatch, libraries):
    rocm(*libraries)
    card = kernels.CudaKernels(torch.device("cpu"))
    monkeypatch.setattr(devices, "kernels_for", lambda device: card)
    monkeypatch.setattr(devices, "_plans", {})
    with pytest.warns(RuntimeWarning, match="slower torch backend.*HIP") as warned:
        for options in ({}, {"reduction": "image"}, {"clamp": True}):
            ours = lambda x, y, options=options: S.dssim(x, y, **options).mean()  # noqa: E731
            assert_same_loss(ours, textbook_loss, *noisy_pair(12, 12))
    assert len(warned) == 1
