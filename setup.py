"""Builds the CPU kernels: optional C++ libraries that need neither torch nor nvcc."""

from __future__ import annotations

import copy
import os
import platform
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

try:
    from setuptools.command.bdist_wheel import bdist_wheel
except ImportError:  # before setuptools 70.1, and so on Python 3.7
    from wheel.bdist_wheel import bdist_wheel

FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]
FLAGS += ["-fno-strict-aliasing", "-fvisibility=hidden", "-pthread"]
# scripts/build_release.sh names another platform in the way that setuptools itself knows.
CROSS_TARGET = os.environ.get("_PYTHON_HOST_PLATFORM", "")
PROCESSOR = CROSS_TARGET.rpartition("-")[2] or platform.machine().lower()
IS_FOR_WINDOWS = sys.platform == "win32" or CROSS_TARGET.startswith("win")
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if PROCESSOR in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]
# A user with no compiler gets the package without these libraries. A release must have them all.
REQUIRE_KERNELS = os.environ.get("SPLAT_SSIM_REQUIRE_KERNELS") == "1"


class BuildLibraries(build_ext):
    """The libraries are loaded with ctypes, so nothing in them belongs to one Python."""

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []

    def get_libraries(self, ext: Extension) -> list[str]:
        return []

    def get_ext_filename(self, fullname: str) -> str:
        """The name that splat_ssim/backends/cpu/library.py looks for."""
        suffix = ".dll" if IS_FOR_WINDOWS else ".so"
        return str(Path(*fullname.split("."))) + suffix

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = True

    def build_extension(self, ext: Extension) -> None:
        own = copy.copy(self)  # the builds share their object files' names
        own.build_temp = str(Path(self.build_temp, ext.name))
        build_ext.build_extension(own, ext)


class WheelForEveryPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        _python, _abi, platform_tag = super().get_tag()
        return "py3", "none", platform_tag


def files(*patterns: str) -> list[str]:
    return sorted(path.as_posix() for pattern in patterns for path in Path().glob(pattern))


setup(
    license="MIT",  # in pyproject.toml, old and new setuptools want different forms
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": WheelForEveryPython},
    ext_modules=[
        Extension(
            f"splat_ssim._cpu_{library}_{name}",
            sources=files("cpu/*.cpp", f"cpu/{library}/*.cpp"),
            depends=files("cpu/*.h", f"cpu/{library}/*.h", "include/*.h"),
            include_dirs=["cpu", "include"],
            extra_compile_args=FLAGS + flags,
            extra_link_args=["-pthread"],
            language="c++",
            optional=not REQUIRE_KERNELS,
        )
        for library in ("loss", "render")
        for name, flags in INSTRUCTION_SETS.items()
    ],
)
