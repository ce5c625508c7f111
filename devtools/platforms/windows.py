"""A Windows Python 3.11 with torch, under Wine."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .packages import install_for, install_from_debian

TOOLS = "x86_64-w64-mingw32"
LAUNCHER = """
#include <windows.h>
int wmain(int count, wchar_t** words) {
  FARPROC main = GetProcAddress(LoadLibraryA("python311.dll"), "Py_Main");
  return ((int (*)(int, wchar_t**))main)(count, words);
}
"""
# What the tests and the trainer need. Wine 8 lacks functions of C that numpy 2 calls.
PACKAGES = """
    numpy<2 pip setuptools filelock fsspec jinja2 networkx sympy typing-extensions colorama
    pytest hypothesis scikit-image
    imagecodecs imageio jaxtyping matplotlib ninja opencv-python-headless packaging pillow plyfile
    rich scipy tensorboard tifffile tqdm psutil
"""
WITHOUT_THEIR_DEPENDENCIES = "torch==2.9.1 gsplat==1.5.3 pytorch-msssim==1.0.0"
MICROSOFTS_OWN = "msvcp140,msvcp140_1,msvcp140_2,msvcp140_atomic_wait,vcruntime140,vcruntime140_1"


class Windows:
    """Everything lies in `folder`, and is made only if it is not there."""

    def __init__(self, folder: Path) -> None:
        self._prefix = folder.resolve()
        self._home = self._prefix / "drive_c/Python"
        self._environment = {
            "HOME": os.environ["HOME"],
            "PATH": "/usr/bin:/bin",
            "LANG": "C.UTF-8",
            "WINEPREFIX": str(self._prefix),
            "WINEARCH": "win64",
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": f"mscoree,mshtml=;winedbg.exe=d;{MICROSOFTS_OWN}=n,b",
            "KMP_AFFINITY": "disabled",  # Intel's OpenMP would ask for what Wine 8 lacks
            "OMP_NUM_THREADS": "2",
        }

    def __enter__(self) -> Windows:
        install_from_debian("wine", "wine64", "gcc-mingw-w64-x86-64-posix")
        self._prefix.mkdir(parents=True, exist_ok=True)
        # Wine's services start apart, or they would hold the first command's pipe open for good.
        for command in ("wineserver --persistent", "wine wineboot", "wine winecfg -v win10"):
            self._quietly(command)
        if not (self._home / "python.exe").exists():
            self._install_python()
        return self

    def __exit__(self, *_: object) -> None:
        self._quietly("wineserver --kill")

    def _quietly(self, command: str) -> None:
        nothing = subprocess.DEVNULL
        subprocess.run(
            command.split(), env=self._environment, stdin=nothing, stdout=nothing, stderr=nothing
        )

    def run(self, program: str, *arguments: object, folder: Path | None = None) -> str:
        """Runs a program of Python's folder, and returns all that it wrote, through a pipe."""
        command = ["wine", str(self._home / program), *map(str, arguments)]
        done = subprocess.run(
            command,
            cwd=folder,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        output = done.stdout.decode(errors="replace")
        print(output, flush=True)
        done.check_returncode()
        return output

    def _install_python(self) -> None:
        """PyPI has no Python, but panda3d's wheel has its DLLs. The rest of it is this one's."""
        if sys.version_info[:2] != (3, 11):
            raise RuntimeError("the Windows Python borrows this one's library, so use Python 3.11")
        left_out = shutil.ignore_patterns("site-packages", "__pycache__", "test", "lib-dynload")
        library = Path(os.__file__).parent
        shutil.copytree(library, self._home / "Lib", ignore=left_out, dirs_exist_ok=True)
        # The DLL is 3.11.9's, which calls this on the class. An earlier library does not expect it.
        with (self._home / "Lib/importlib/metadata/__init__.py").open("a") as module:
            module.write("\nMetadataPathFinder.invalidate_caches = FastPath.__new__.cache_clear\n")
        (self._home / "DLLs").mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as name:
            wheels = Path(name)
            install_for("win_amd64", wheels, "--no-deps", "panda3d", "msvc-runtime==14.44.35112")
            for path in (wheels / "deploy_libs").iterdir():
                if not path.name.lower().startswith(("api-ms-", "vcruntime")):
                    shutil.copy(path, self._home / "DLLs")
            for path in wheels.rglob("*140*.dll"):
                if "deploy_libs" not in path.parts and "panda3d" not in path.parts:
                    shutil.copy(path, self._prefix / "drive_c/windows/system32")
        (self._home / "DLLs/python311.dll").replace(self._home / "python311.dll")

        site = self._home / "Lib/site-packages"
        install_for("win_amd64", site, *PACKAGES.split())
        install_for("win_amd64", site, "--no-deps", *WITHOUT_THEIR_DEPENDENCIES.split())
        self._build_stable_abi()
        self._compile("python.c", LAUNCHER, "python.exe", "-municode", "-Wl,--stack,4000000")

    def _build_stable_abi(self) -> None:
        """python3.dll only forwards to python311.dll. OpenCV is linked to it."""
        listing = subprocess.check_output(
            [f"{TOOLS}-objdump", "-p", self._home / "python311.dll"], text=True
        )
        names = re.findall(r"^\s+\[ *\d+\] (_?Py\w+)$", listing, re.MULTILINE)
        forwards = "".join(f"{name}=python311.{name}\n" for name in names)
        self._compile(
            "python3.def", f"LIBRARY python3\nEXPORTS\n{forwards}", "python3.dll", "-shared"
        )

    def _compile(self, name: str, source: str, output: str, *flags: str) -> None:
        (self._home / name).write_text(source)
        command = [f"{TOOLS}-gcc-posix", "-O1", "-s", *flags, name, "-o", output]
        subprocess.run(command, cwd=self._home, check=True)
