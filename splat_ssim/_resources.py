"""Finds the folders that a checkout keeps beside the package and a wheel keeps inside it."""

from pathlib import Path

NOT_IN_BUNDLE = "this bundle lacks our files; give PyInstaller `--collect-all splat_ssim`"


def resource(name: str) -> Path:
    package = Path(__file__).resolve().parent
    installed = package / f"_{name}"
    return installed if installed.is_dir() else package.parent / name
