"""Compiles the stand-in driver and the CUDA source for the host, into build/host."""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
OUTPUT = HERE.parent.parent / "build" / "host"
# noxfile.py names the main environment's, so that an old torch's own libraries stay as they are.
_INSTALLED = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "include")
NVIDIA_HEADERS = Path(os.environ.get("NVIDIA_HEADERS", _INSTALLED))
COMMON = ["-std=c++17", "-fPIC", "-fno-strict-aliasing", "-fno-gnu-unique"]
SANITIZE = ["-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Compile flags and link flags. The tests compile for longer than they run, hence -O0.
# Counting takes the thread sanitizer's hooks without its run-time, and must not let the compiler
# copy an access into branches that the source does not have. -Og gives nearly the same counts as
# -O1, and compiles in a quarter of the time.
FLAVOURS = {
    "plain": (["-O0"], []),
    "sanitized": (["-O0", *SANITIZE], SANITIZE),
    "counted": (
        [
            *["-Og", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"],
            *[
                "-fno-thread-jumps",
                "-fno-tree-ch",
                "-fno-tree-dominator-opts",
                "-fno-threadsafe-statics",
            ],
        ],
        [],
    ),
}


def shared_library(
    sources: dict[str, str], units: list[str], flags: list[str], link: list[str]
) -> Path:
    """Compiles `units` among `sources`, unless the same build is there already."""
    key = hashlib.sha256(repr((sources, units, COMMON, flags, link)).encode()).hexdigest()
    library = OUTPUT / f"{key[:24]}.so"
    if not library.exists():
        OUTPUT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
            for name, text in sources.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_text(text, encoding="utf-8")
            objects = [Path(unit).with_suffix(".o").name for unit in units]
            for step in ([*COMMON, *flags, "-c", *units], ["-shared", *objects, *link, "-o", "a"]):
                environment = {**os.environ, "LD_PRELOAD": ""}  # the compiler needs no sanitizer
                subprocess.run(["g++", *step], cwd=folder, env=environment, check=True)
            os.replace(Path(folder, "a"), library)
    return library


def _read(*names: str) -> dict[str, str]:
    return {name: (HERE / name).read_text(encoding="utf-8") for name in names}


def driver(flavour: str) -> Path:
    units = ["driver.cpp", "simt.cpp", "counters.cpp", "races.cpp"]
    sanitize = SANITIZE if flavour == "sanitized" else []
    flags = ["-O2", f"-I{NVIDIA_HEADERS}", *sanitize]
    return shared_library(_read("simt.h", *units), units, flags, ["-ldl", *sanitize])


def hip_runtime(flavour: str) -> Path:
    """Needs HIP's headers where the compiler finds them, as Debian's libamdhip64-dev has them."""
    flags = ["-O1", "-D__HIP_PLATFORM_AMD__"]
    return shared_library(_read("hip.cpp"), ["hip.cpp"], flags, [str(driver(flavour))])


def _description(source: str) -> str:
    """The entry in module.cpp's list for the one kernel of a .cu file."""
    kernel = re.search(r"(?:__launch_bounds__\((\w+)\)|TILE_LAUNCH_BOUNDS)\s+(ssim_\w+)", source)
    assert kernel, source
    threads, name = kernel[1] or "THREADS", kernel[2]
    declared = re.search(r"(extern )?__shared__ \w+ (\w+)", source)
    shared = "nullptr, 0, false"
    if declared:
        shared = f"&{declared[2]}, sizeof {declared[2]}, {'true' if declared[1] else 'false'}"
    return f'describe<{name}>("{name}", {threads}, {shared}),\n'


def module(sources: dict[str, str], defines: list[str], flavour: str) -> Path:
    flags, link = FLAVOURS[flavour]
    included = re.findall(r'"(.*)"', sources["variant.cu"])
    listing = "".join(_description(sources[name]) for name in included)
    return shared_library(
        {**sources, **_read("simt.h", "module.cpp"), "kernels.inc": listing},
        ["module.cpp"],
        [*flags, "-fvisibility=hidden", *defines],
        [str(driver(flavour)), *link],
    )
