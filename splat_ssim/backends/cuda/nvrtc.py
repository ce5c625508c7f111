"""NVRTC, the run-time compiler that every CUDA build of torch carries. It needs no GPU."""

from __future__ import annotations

import contextlib
import ctypes
import re
from ctypes import POINTER, byref, c_int
from pathlib import Path

import torch

from ..request import KernelError
from .find import nvrtc_candidates
from .rtc import RuntimeCompiler, signatures
from .source import MAIN_SOURCE

SIGNATURES: dict[str, list[type]] = {
    **signatures("nvrtc", ["CUBIN", "PTX"]),
    "nvrtcGetNumSupportedArchs": [POINTER(c_int)],
    "nvrtcGetSupportedArchs": [POINTER(c_int)],
}


class Nvrtc(RuntimeCompiler):
    title = "NVRTC"
    _prefix = "nvrtc"
    _signatures = SIGNATURES

    def __init__(self, path: str) -> None:
        super().__init__(path)
        count = c_int()
        self._call("GetNumSupportedArchs", byref(count))
        architectures = (c_int * count.value)()
        self._call("GetSupportedArchs", architectures)
        self.architectures = list(architectures)
        if Path(path).is_absolute():
            self._load_builtins()

    def _load_builtins(self) -> None:
        """NVRTC opens them by bare name, and pip's folder is on no search path."""
        digits = self.version.replace(".", "")
        names = rf"(-[0-9a-f]+)?\.so(\.{self.version})?|64_{digits}\.dll"
        for builtins in Path(self.path).parent.glob("*nvrtc-builtins*"):
            if re.fullmatch(names, builtins.name.partition("builtins")[2]):
                with contextlib.suppress(OSError):
                    ctypes.CDLL(str(builtins))

    @classmethod
    def find(cls, major: int | None = None) -> Nvrtc:
        """The NVRTC of a CUDA major version; by default torch's, and at least 11.2."""
        if major is None:
            if torch.version.cuda is None:
                raise KernelError(f"torch {torch.__version__} is not a CUDA build")
            major = max(int(torch.version.cuda.split(".")[0]), 11)
        failures = []
        for path in nvrtc_candidates(major):
            try:
                compiler = cls(path)
                # Even an empty source fails to compile if NVRTC cannot find its builtins.
                options = compiler.options(f"compute_{compiler.architectures[-1]}")
                compiler.compile({MAIN_SOURCE: ""}, options)
                return compiler
            except (OSError, AttributeError, KernelError) as error:  # 11.1 lacks a function
                failures.append(" ".join(str(error).split()))
        package = "nvidia-cuda-nvrtc" + (f"-cu{major}" if major < 13 else f"=={major}.*")
        raise KernelError(
            f"no usable NVRTC {major} was found for torch {torch.__version__} ({failures[0]}); "
            f'run `pip install "{package}"`, '
            "or set SPLAT_SSIM_NVRTC to the library's path"
        )

    def target(self, architecture: int | str) -> str:
        """Machine code for a card that this NVRTC knows; PTX for a newer one."""
        if architecture in self.architectures:
            return f"sm_{architecture}"
        older = [known for known in self.architectures if known < int(architecture)]
        if not older:
            raise KernelError(f"NVRTC {self.version} no longer supports sm_{architecture}")
        return f"compute_{max(older)}"

    def options(self, target: str) -> list[str]:
        return ["--std=c++17", "-default-device", f"--gpu-architecture={target}"]

    def _output_for(self, options: list[str]) -> str:
        return "PTX" if any("=compute_" in option for option in options) else "CUBIN"
