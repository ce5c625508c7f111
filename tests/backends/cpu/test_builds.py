"""cpu/ in forms that this machine's own builds do not cover."""

import ctypes
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from devtools.host.build import shared_library
from splat_ssim.backends.cpu import library
from splat_ssim.backends.request import MAP, VALID
from tests.backends.test_kernels import check_random_cpu_calls

pytestmark = [pytest.mark.toolchain, pytest.mark.slow]

ROOT = Path(__file__).parents[3]
UNITS = ["cpu/loss/ssim.cpp", "cpu/runtime.cpp"]
FLAGS = "-std=c++17 -O2 -ffp-contract=fast -fno-strict-aliasing -pthread -Icpu -Iinclude"


def test_sixteen_lanes_on_threads_of_our_own(monkeypatch):
    """AVX-512's geometry, on any processor; and without torch's OpenMP pool, as on macOS."""
    paths = [*ROOT.glob("cpu/*.*"), *ROOT.glob("cpu/loss/*.[ch]*"), *ROOT.glob("include/*")]
    sources = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in sorted(paths)}
    flags = ["-Og", "-Icpu", "-Iinclude", "-DLANES=16", "-Wno-psabi", "-fvisibility=hidden"]
    loaded = ctypes.CDLL(shared_library(sources, UNITS, flags, ["-pthread"]))
    monkeypatch.setattr(library, "best", lambda name: loaded)
    check_random_cpu_calls()


@pytest.mark.skipif(not shutil.which("clang++"), reason="needs clang++")
def test_clang(tmp_path, monkeypatch):
    if "avx2" not in library.usable_builds():
        pytest.skip("needs AVX2")
    command = ["clang++", *FLAGS.split(), *UNITS, "-mavx2", "-mfma", "-fvisibility=hidden", "-fPIC"]
    subprocess.run([*command, "-shared", "-o", tmp_path / "loss.so"], cwd=ROOT, check=True)
    loaded = library.load(str(tmp_path / "loss.so"))
    monkeypatch.setattr(library, "best", lambda name: loaded)
    check_random_cpu_calls()


def extents(p):
    """The address and the bytes of each of the parameters' buffers, in remote.cpp's order."""
    is_map, border = p.reduction == MAP, 2 * p.window.radius * (p.padding == VALID)
    for name in ("x", "y", "mask", "map", "grad_output", "l1_grad_output", "gradient"):
        image = getattr(p, name)
        less = border * (name == "map" or (name.endswith("grad_output") and is_map))
        sizes = p.batch, p.channels, p.height - less, p.width - less
        strides = image.batch, image.channel, image.row, image.column
        last = sum((size - 1) * stride for size, stride in zip(sizes, strides))
        yield image.data, (last + 1) * (4, 2, 2, 1, 1, 4)[image.format]
    for address in (p.value, p.l1, p.ssim):
        yield address, 4 * (1, p.batch, p.batch * p.channels, 0)[p.reduction]


@pytest.mark.skipif(
    not (shutil.which("qemu-aarch64") and shutil.which("aarch64-linux-gnu-g++")),
    reason="needs qemu-user and g++-aarch64-linux-gnu",
)
def test_neon(tmp_path, monkeypatch):
    """A Mac's only native kernel, under emulation."""
    command = ["aarch64-linux-gnu-g++", *FLAGS.split(), *UNITS, "tests/backends/cpu/remote.cpp"]
    subprocess.run([*command, "-static", "-o", tmp_path / "remote"], cwd=ROOT, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["qemu-aarch64", tmp_path / "remote"], **pipes) as remote:

        def call(_, name, reference):
            buffers = [(at, size if at else 0) for at, size in extents(reference._obj)]
            parts = [struct.pack("q", size) + ctypes.string_at(at, size) for at, size in buffers]
            remote.stdin.write(b"".join([bytes(reference._obj), *parts]))
            remote.stdin.flush()
            for at, size in buffers:
                ctypes.memmove(at, remote.stdout.read(size), size)

        monkeypatch.setattr(library, "call", call)
        check_random_cpu_calls()
