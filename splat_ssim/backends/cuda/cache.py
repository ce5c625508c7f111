"""Compiled kernels on disk. The cache only ever saves time: any trouble with it means a compile."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from pathlib import Path

from .rtc import RuntimeCompiler


def folder() -> Path:
    if os.environ.get("SPLAT_SSIM_CACHE"):
        return Path(os.environ["SPLAT_SSIM_CACHE"])
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache", "splat_ssim")


def compile_cached(compiler: RuntimeCompiler, sources: dict[str, str], options: list[str]) -> bytes:
    """An entry is the image's SHA-256, then the image. The options name the architecture."""
    key = hashlib.sha256(json.dumps([compiler.identity, sources, options]).encode()).hexdigest()
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        entry = (folder() / key).read_bytes()
        if hashlib.sha256(entry[32:]).digest() == entry[:32]:
            return entry[32:]
    image = compiler.compile(sources, options)
    with contextlib.suppress(OSError, RuntimeError):
        folder().mkdir(parents=True, exist_ok=True)
        draft = folder() / f"{key}.{os.urandom(16).hex()}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(image).digest() + image)
            draft.replace(folder() / key)
        finally:
            draft.unlink()  # if it is still there
    return image
