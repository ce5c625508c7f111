"""Installs from Debian and from PyPI."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path


def install_from_debian(*names: str) -> None:
    """Needs root, or sudo, unless they are all there."""
    if subprocess.run(["dpkg", "--status", *names], capture_output=True).returncode == 0:
        return
    apt = [*([] if os.geteuid() == 0 else ["sudo"]), "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=True)
    subprocess.run([*apt, "install", "--yes", "--no-install-recommends", *names], check=True)


def install_for(platform: str, folder: Path, *arguments: str) -> None:
    """Unpacks another platform's wheels for Python 3.11.

    pip still reads their conditions as this machine's, so a package with such needs `--no-deps`.
    """
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--upgrade"]
    command += ["--platform", platform, "--python-version", "3.11", "--only-binary=:all:"]
    subprocess.run([*command, "--target", str(folder), *arguments], check=True)
