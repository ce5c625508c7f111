"""Debian's Python 3.11 for 64-bit Arm with torch, under qemu."""

from __future__ import annotations

import subprocess
from pathlib import Path

from .packages import install_for, install_from_debian

DEBIAN_PACKAGES = """
    python3.11-minimal libpython3.11-minimal libpython3.11-stdlib libc6 libgcc-s1 libstdc++6 zlib1g
    libexpat1 libffi8 libssl3 libbz2-1.0 liblzma5 libuuid1
"""


class Aarch64:
    """Everything lies in `folder`, and is made only if it is not there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._root = self._folder / "root"
        self._site = self._root / "usr/lib/python3/dist-packages"
        install_from_debian("qemu-user")
        if not (self._site / "torch").exists():
            self._unpack_python()
            install_for("manylinux_2_28_aarch64", self._site, "pip", "typing-extensions")
            install_for("manylinux_2_28_aarch64", self._site, "--no-deps", "torch==2.9.1")

    def _unpack_python(self) -> None:
        """apt gets lists and a state of its own, so that this machine's stay as they are."""
        lists, archives, status = (self._folder / name for name in ("lists", "archives", "status"))
        for folder in (lists / "partial", archives, self._root):
            folder.mkdir(parents=True, exist_ok=True)
        status.touch()
        settings = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "Dir::State::Lists": lists,
            "Dir::State::status": status,
            "Dir::Cache": archives,
        }
        apt = ["apt-get", "-qq", *(f"--option={name}={value}" for name, value in settings.items())]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "download", *DEBIAN_PACKAGES.split()], cwd=archives, check=True)
        for archive in archives.glob("*.deb"):
            subprocess.run(["dpkg", "--extract", archive, self._root], check=True)

    def install(self, wheel: Path) -> None:
        """By that Python's own pip, which must accept the wheel's tag."""
        options = ["--no-index", "--no-deps", "--upgrade", "--target", self._site]
        self.run("-m", "pip", "install", "--no-compile", *options, wheel)

    def run(self, *arguments: object) -> str:
        python = ["qemu-aarch64", "-L", str(self._root), str(self._root / "usr/bin/python3.11")]
        done = subprocess.run(
            [*python, *map(str, arguments)],
            cwd=self._folder,
            env={"PATH": "/usr/bin:/bin", "PYTHONPATH": str(self._site)},
            stdout=subprocess.PIPE,
            text=True,
        )
        print(done.stdout, flush=True)
        done.check_returncode()
        return done.stdout
