"""hiprtc, the run-time compiler that every ROCm build of torch carries. It needs no GPU."""

from __future__ import annotations

import re

import torch

from ..request import KernelError
from .find import hiprtc_candidates
from .rtc import RuntimeCompiler, signatures
from .source import MAIN_SOURCE

SIGNATURES = signatures("hiprtc", ["Code"])


class Hiprtc(RuntimeCompiler):
    title = "hiprtc"
    _prefix = "hiprtc"
    _signatures = SIGNATURES

    def __init__(self, path: str) -> None:
        super().__init__(path)
        # hiprtc's own version is 9.0 in every release, so ROCm's says more.
        self.version = f"of ROCm {torch.version.hip}"
        self.identity += f" {self.version}"

    @classmethod
    def find(cls) -> Hiprtc:
        failures = []
        for path in hiprtc_candidates():
            try:
                return cls(path)
            except (OSError, AttributeError, KernelError) as error:
                failures.append(" ".join(str(error).split()))
        raise KernelError(f"no hiprtc was found for torch {torch.__version__} ({failures[0]})")

    def target(self, architecture: int | str) -> str:
        return str(architecture)

    def options(self, target: str) -> list[str]:
        return ["-std=c++17", "-O3", "-DFOR_AMD", f"--gpu-architecture={target}"]

    def _output_for(self, options: list[str]) -> str:
        return "Code"

    def compile_with_log(self, sources: dict[str, str], options: list[str]) -> tuple[bytes, str]:
        """It gets one text, so that nothing depends on how a version looks for headers."""
        included: set[str] = set()

        def text_of(name: str) -> str:
            if name in included:
                return ""
            included.add(name)
            text = sources[name].replace("#pragma once", "")
            return re.sub(r'#include "(.*)"', lambda match: text_of(match[1]), text)

        return super().compile_with_log({MAIN_SOURCE: text_of(MAIN_SOURCE)}, options)
