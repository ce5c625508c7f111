"""What users install: a wheel built from the sdist, with and without a C++ compiler."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
LEFT_OUT = shutil.ignore_patterns(".*", "build", "results", "*.so", "*.egg-info", "__pycache__")


def install(tmp_path, **environment):
    """Builds the sdist, then the wheel from it, and unpacks that. Returns the wheel's names."""
    shutil.copytree(ROOT, tmp_path / "source", ignore=LEFT_OUT)
    command = [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, tmp_path / "source"]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    shutil.rmtree(tmp_path / "source")
    with zipfile.ZipFile(next(tmp_path.glob("*-py3-none-*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        return wheel.namelist()


def run_installed(tmp_path, *arguments):
    """With -S, so that the checkout's editable install cannot fill any gap."""
    paths = [str(tmp_path / "site"), *(path for path in sys.path if "site-packages" in path)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-S", *arguments]
    return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)


def test_the_wheel_trains_the_demo(tmp_path):
    """Built by a compiler that knows no AVX, which leaves the baseline and is quick."""
    compiler = tmp_path / "compiler"
    compiler.write_text('#!/bin/sh\ncase "$*" in *-mavx*) exit 1;; esac\nexec g++ "$@"\n')
    compiler.chmod(0o755)
    names = install(tmp_path, CC=str(compiler), CXX=str(compiler))
    assert sum(name.endswith(".so") for name in names) == 2
    assert {
        "splat_ssim/_cuda/forward.cu",
        "splat_ssim/_include/params.h",
        "splat_ssim/commands/site/sitecustomize.py",
    } <= set(names)
    assert all(name.startswith("splat_ssim") for name in names)  # no fused_ssim, cuda or tests
    result = run_installed(tmp_path, "-m", "splat_ssim", "train", "--steps", "5", "--device", "cpu")
    assert "loss: fused" in result.stdout and str(tmp_path / "site") in result.stdout, result.stderr


def test_it_installs_and_works_with_no_compiler(tmp_path):
    names = install(tmp_path, CC="no-such-compiler", CXX="no-such-compiler")
    assert not any(name.endswith(".so") for name in names)
    program = "import torch, splat_ssim as S; x = torch.rand(9, 9);"
    program += "print(S.ssim(x, x), S.ssim(x[1:], x[1:]))"
    result = run_installed(tmp_path, "-c", program)
    assert result.stdout == "tensor(1.) tensor(1.)\n" and result.stderr.count("was not built") == 1
