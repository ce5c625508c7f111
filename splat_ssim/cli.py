"""The `splat-ssim` command. Each subcommand's module is imported only when it runs."""

from __future__ import annotations

import importlib
import io
import sys

from . import __version__, flags
from .support.errors import UserError
from .support.shell import printable

COMMANDS = {
    "train": (".training.main", "train 3D Gaussian splatting on your photos, or on the demo scene"),
    "export": (".training.export", "write a run's splats.ply from its latest checkpoint"),
    "benchmark": (".profiling.benchmark", "time the loss against other SSIM libraries"),
    "score": (".commands.score", "compute SSIM and PSNR of a trainer's renders, or of any images"),
    "run": (".commands.run", "run your own trainer with our kernel, without editing it"),
    "doctor": (".commands.doctor", "show your versions, and check the kernels on each device"),
}
EXTRA = {
    "PIL",
    "cv2",
    "gsplat",
    "imageio",
    "numpy",
    "plyfile",
    "psutil",
    "scipy",
    "tensorboard",
    "tifffile",
    "tqdm",
}


def _usage() -> str:
    lines = [f"  {name:10} {purpose}" for name, (_, purpose) in COMMANDS.items()]
    return "\n".join(["usage: splat-ssim COMMAND [--help] ...", "", *lines])


def _escape_what_cannot_be_encoded() -> None:
    """On Windows a pipe or a file has a legacy code page, which lacks the letters of many names."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: list[str] | None = None) -> int:
    _escape_what_cannot_be_encoded()
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(__version__ if name == "--version" else _usage())
        return 0
    if name not in COMMANDS:
        print(f"error: no command {name!r}\n\n{_usage()}", file=sys.stderr)
        return 2
    parsed = getattr(flags, name)(rest)
    if name in ("train", "export", "score") and sys.version_info < (3, 10):
        print(
            f"error: `splat-ssim {name}` needs Python 3.10 or later, and this is {sys.executable}, "
            f"{sys.version.split()[0]}. The loss, `run`, `doctor` and `benchmark` work here",
            file=sys.stderr,
        )
        return 1
    try:
        return importlib.import_module(COMMANDS[name][0], __package__).main(parsed)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in EXTRA:
            raise
        cause = f"`splat-ssim {name}` needs {error.name}; install splat-ssim with its [train] extra"
    except (UserError, OSError) as error:
        cause = str(error)
    except KeyboardInterrupt:
        return 130
    print("error:", "\n".join(map(printable, cause.split("\n"))), file=sys.stderr)
    return 1
