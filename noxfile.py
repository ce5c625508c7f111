"""The loss's tests in the environments that trainers pin, and on the other platforms.

`nox --list` names them, `nox -s "versions(3.8-2.0.0)"` runs one, and `nox` all. Run it from .venv.
"""

from __future__ import annotations

import functools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nox

sys.path.insert(0, str(Path(__file__).parent))
from devtools import TEST_TOOLS
from devtools.platforms.aarch64 import Aarch64
from devtools.platforms.packages import install_from_debian
from devtools.platforms.windows import Windows

ENVIRONMENTS = [
    ("3.7", "1.12.1"),
    ("3.7", "1.13.1"),
    ("3.8", "2.0.0"),
    ("3.8", "2.1.2"),
    ("3.9", "2.3.1"),
    ("3.10", "2.4.1"),
    ("3.11", "2.5.1"),
    ("3.13", "2.7.1"),
    ("3.11", "newest"),
]
WITH_MORE_PEERS = ("1.12.1", "newest")  # the two that .ci/run takes
FROM_SOURCE = ("1.13.1", "2.1.2", "2.4.1")  # the others install the one wheel of a release
TESTS = ["backends", "swap", "profiling", "commands/test_run.py", "commands/test_doctor.py"]
TESTS += ["test_functional.py", "test_multiscale.py", "test_public_surface.py", "compat"]
TESTS += ["test_repeated_calls.py", "test_docstrings.py", "test_private_names.py"]
LOSS_TESTS = ["backends/test_kernels.py", "backends/test_two_terms.py", "backends/test_clamp.py"]
LOSS_TESTS += [
    "backends/test_far_values.py",
    "backends/test_maps.py",
    "test_functional.py",
    "test_multiscale.py",
]
LOSS_TESTS += ["swap/test_formulas.py", "swap/test_stand_ins.py", "test_shell.py"]
UNEDITED_TRAINER = """
import torch
from pytorch_msssim import ssim
render, target = torch.rand(1, 3, 200, 200, requires_grad=True), torch.rand(1, 3, 200, 200)
for step in range(30):
    torch.autograd.grad(ssim(render, target, data_range=1.0), render)
"""
PYTEST = ["-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"]
PYTEST_ON_CPU = ["-m", "pytest", "-q", "-m", "not toolchain and not gpu", "-k", "not cuda"]
ROOT = Path(__file__).parent

nox.options.envdir = "build/nox"
nox.options.error_on_missing_interpreters = True
_pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
os.environ["PATH"] = os.pathsep.join([*map(str, _pyenv.glob("3.*/bin")), os.environ["PATH"]])
os.environ["OMP_WAIT_POLICY"] = "passive"  # two workers share the cores, so no thread may spin


@functools.lru_cache(maxsize=None)
def release_wheel(platform: str) -> Path:
    """Builds the wheel, once for all the sessions. SPLAT_SSIM_WHEELS may name a folder of them."""
    folder = Path(os.environ.get("SPLAT_SSIM_WHEELS", ROOT / "build/release" / platform))
    if "SPLAT_SSIM_WHEELS" not in os.environ:
        shutil.rmtree(folder, ignore_errors=True)
        subprocess.run(["bash", ROOT / "scripts/build_release.sh", folder, platform], check=True)
    processor = platform.rpartition("-")[2]
    return next(folder.resolve().glob(f"*_{processor}.whl"))


def tests_apart(session: nox.Session) -> Path:
    """A copy of the tests away from the checkout, whose package would hide the installed one."""
    place = Path(session.create_tmp()).resolve() / "tree"
    shutil.rmtree(place, ignore_errors=True)
    for folder in ("tests", "devtools", "include"):
        shutil.copytree(ROOT / folder, place / folder)
    shutil.copy(ROOT / "pyproject.toml", place)
    return place


def install_the_package(session: nox.Session, torch: str) -> None:
    """Installs splat-ssim, and fails if that changes any other package."""
    before = str(session.run("python", "-m", "pip", "freeze", silent=True)).splitlines()
    if torch in FROM_SOURCE or sys.platform != "linux":
        session.install(".")
    else:
        wheel = release_wheel(f"linux-{os.uname().machine}")
        session.install(str(wheel), env={"PATH": session.bin})  # so that no compiler is found
    after = str(session.run("python", "-m", "pip", "freeze", silent=True)).splitlines()
    changed = [line for line in set(before) ^ set(after) if not line.startswith("splat")]
    if changed:
        session.error(f"installing splat-ssim changed {changed}")


@nox.session(venv_backend="venv")  # virtualenv has dropped the old Pythons
@nox.parametrize(
    "python, torch",
    [nox.param(python, torch, id=f"{python}-{torch}") for python, torch in ENVIRONMENTS],
)
def versions(session: nox.Session, torch: str) -> None:
    numpy = "numpy<2" if torch < "2.3" else "numpy"
    tools = list(TEST_TOOLS)
    if torch in WITH_MORE_PEERS:
        tools += ["cloudpickle", "tensorboard", "torchmetrics", "tqdm"]
    tools += ["nvidia-cuda-nvrtc-cu11==11.7.99"] * (torch == "1.12.1")  # as our warning advises
    session.env["PYTHONDONTWRITEBYTECODE"] = ""  # Python compiles what it needs, in place of pip
    tools += [numpy, "torch" if torch == "newest" else f"torch=={torch}"]
    session.install("--no-compile", *tools)
    install_the_package(session, torch)

    place = tests_apart(session)
    (ROOT / "build/host").mkdir(exist_ok=True)
    (place / "build").mkdir()
    (place / "build/host").symlink_to(ROOT / "build/host")
    session.chdir(place)
    headers = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "include")
    session.run(
        *["python", *PYTEST],
        *["-m", "not toolchain and not gpu and not rocm"],
        *(session.posargs or [f"tests/{name}" for name in TESTS]),
        env={"NVIDIA_HEADERS": str(headers)},
    )
    # Together the environments take about 40 GB, so only one whose tests fail is kept.
    session.chdir(ROOT)
    shutil.rmtree(Path(session.bin).parent)


@nox.session(venv_backend="venv", default=False)
def loss(session: nox.Session) -> None:
    """The loss's tests on the CPU of this machine, which may run macOS or Windows."""
    session.install("torch==2.13.0", *TEST_TOOLS)
    session.install(str(release_wheel("win-amd64")) if sys.platform == "win32" else ".")
    session.chdir(tests_apart(session))
    session.run("splat-ssim", "doctor")
    session.run("python", *PYTEST_ON_CPU, *[f"tests/{name}" for name in LOSS_TESTS])


@nox.session(venv_backend="none")
def slow(session: nox.Session) -> None:
    """The tests that scripts/test.sh leaves out, with the compilers that they need."""
    install_from_debian("clang", "g++-aarch64-linux-gnu", "qemu-user")
    session.run(sys.executable, *PYTEST, "-m", "slow", *session.posargs)


@nox.session(venv_backend="none")
def windows(session: nox.Session) -> None:
    """The Windows wheel under Wine, as a user with no compiler would meet it."""
    wheel, place = release_wheel("win-amd64"), tests_apart(session)
    with Windows(ROOT / "build/windows") as machine:

        def splat_ssim(*arguments: str) -> str:
            return machine.run("Scripts/splat-ssim.exe", *arguments, folder=place)

        machine.run(
            "python.exe",
            "-m",
            "pip",
            "install",
            "--no-index",
            "--force-reinstall",
            "--no-deps",
            wheel,
        )
        assert "the same bits on 2 threads" in splat_ssim("doctor")
        tests = session.posargs or [f"tests/{name}" for name in LOSS_TESTS]
        machine.run("python.exe", *PYTEST_ON_CPU, *tests, folder=place)

        (place / "trainer.py").write_text(UNEDITED_TRAINER)
        assert "speed-up" in splat_ssim("run", "--compare", "--logdir", "журнал 1", "trainer.py")
        demo = ["train", "--steps", "300", "--device", "cpu", "--out"]
        splat_ssim(*demo, "на Windows")
    session.run(sys.executable, "-m", "splat_ssim", *demo, str(place / "on Linux"))

    there, here = (
        json.loads((place / name / "metrics.json").read_text("utf-8"))
        for name in ("на Windows", "on Linux")
    )
    assert there["loss_backend"] == "fused" and abs(there["psnr"] - here["psnr"]) <= 0.2


@nox.session(venv_backend="none")
def aarch64(session: nox.Session) -> None:
    """The Arm wheel under qemu."""
    machine = Aarch64(ROOT / "build/aarch64")
    machine.install(release_wheel("linux-aarch64"))
    assert "backend: fused" in machine.run("-m", "splat_ssim", "doctor")


@nox.session(venv_backend="none")
def rocm(session: nox.Session) -> None:
    """AMD's own compiler; then the launcher through HIP, and the source in wavefronts of 64."""
    install_from_debian("libamdhip64-dev", "libhiprtc-builtins5", "rocm-device-libs")
    pytest = [sys.executable, *PYTEST]
    session.run(*pytest, "-m", "rocm")
    tests = [
        "cuda/test_launcher.py",
        "test_kernels.py",
        "test_two_terms.py",
        "test_clamp.py",
        "test_maps.py",
    ]
    session.run(
        *pytest,
        *["-k", "test_launcher or cuda-source"],
        *[f"tests/backends/{name}" for name in [*tests, "test_far_values.py"]],
        env={"HOST_GPU": "amd"},
    )
