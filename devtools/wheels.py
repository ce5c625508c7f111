"""Adds packages to the running Python without changing it, from an index or a folder of wheels.

It uses only the standard library, because it runs before anything is installed.
"""

from __future__ import annotations

import importlib.util
import json
import os
import site
import subprocess
import sys
import venv
from pathlib import Path
from typing import Sequence

TORCH = "torch==2.13.0"
# Few environments have these. They are pure Python and 7 MB in all, so they are always downloaded.
RARE_PACKAGES = ("gsplat", "plyfile", "pytorch-msssim==1.0.0")
QUIET = ("--quiet", "--disable-pip-version-check")


def make_environment(folder: Path) -> Path:
    """Makes a virtual environment that also sees this Python's packages, and returns its Python."""
    lacks_pip = importlib.util.find_spec("pip") is None
    # Debian's Python may be unable to put pip into a new environment, so the outer pip serves.
    venv.create(folder, symlinks=os.name != "nt", with_pip=lacks_pip)
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    ask = "import sysconfig; print(sysconfig.get_path('purelib'))"
    packages = Path(subprocess.check_output([python, "-c", ask], text=True).strip())
    site_folders = [site.getusersitepackages(), *site.getsitepackages()]
    lines = [
        f"import site; site.addsitedir({each!a})\n" for each in site_folders if each in sys.path
    ]
    (packages / "outer_packages.pth").write_text("".join(lines))
    # torch looks for ninja on the PATH when it builds an extension. Either Python may have it.
    program_folders = [str(python.parent), os.path.dirname(sys.executable)]
    os.environ["PATH"] = os.pathsep.join([*program_folders, os.environ.get("PATH", "")])
    return python


def torch_if_missing() -> list[str]:
    return [] if importlib.util.find_spec("torch") else [TORCH]


def install_command(python: Path, wheels: Path | None) -> list[object]:
    source = ["--no-index", "--find-links", wheels] if wheels else []
    return [python, "-m", "pip", "install", *QUIET, *source]


def download(requirements: Sequence[str], folder: Path) -> int:
    """Fills the folder with the rare packages, and with whatever else this Python lacks."""
    pip = [sys.executable, "-m", "pip"]
    dry_run = [*pip, "install", *QUIET, "--dry-run", "--report", "-", *requirements, *RARE_PACKAGES]
    plan = subprocess.run(dry_run, stdout=subprocess.PIPE)
    if plan.returncode:
        return plan.returncode
    lacking = [each["metadata"] for each in json.loads(plan.stdout)["install"]]
    pinned = [f"{each['name']}=={each['version']}" for each in lacking]

    command = [*pip, "download", *QUIET, "--no-deps", "--only-binary=:all:", "--dest", str(folder)]
    exit_code = subprocess.call([*command, *RARE_PACKAGES, *pinned])
    if exit_code == 0:
        megabytes = sum(path.stat().st_size for path in folder.glob("*.whl")) / 1e6
        print(f"{folder} holds {megabytes:.0f} MB of wheels. Pass it to --wheels.")
    return exit_code
