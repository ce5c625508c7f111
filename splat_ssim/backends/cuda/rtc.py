"""What NVRTC and hiprtc share: AMD's run-time compiler has NVIDIA's functions under other names."""

from __future__ import annotations

import contextlib
import ctypes
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Iterator, Sequence

from ..request import KernelError
from .source import MAIN_SOURCE

_STRINGS = POINTER(c_char_p)


def signatures(prefix: str, outputs: Sequence[str]) -> dict[str, list[type]]:
    """Of the functions that both have. `outputs` are the kinds of code that can be fetched."""
    common: dict[str, list[type]] = {
        "Version": [POINTER(c_int), POINTER(c_int)],
        "GetErrorString": [c_int],
        "CreateProgram": [POINTER(c_void_p), c_char_p, c_char_p, c_int, _STRINGS, _STRINGS],
        "CompileProgram": [c_void_p, c_int, _STRINGS],
        "DestroyProgram": [POINTER(c_void_p)],
    }
    for output in ("ProgramLog", *outputs):
        common[f"Get{output}Size"] = [c_void_p, POINTER(c_size_t)]
        common[f"Get{output}"] = [c_void_p, c_char_p]
    return {prefix + name: arguments for name, arguments in common.items()}


def _strings(texts: list[str]) -> ctypes.Array[c_char_p]:
    return (c_char_p * len(texts))(*(text.encode() for text in texts))


@contextlib.contextmanager
def _keeping_the_locale() -> Iterator[None]:
    """NVRTC 11 leaves its caller's thread in the C locale, in which `open` reads ASCII alone."""
    if sys.platform != "linux":
        yield
        return
    use = ctypes.CDLL(None).uselocale
    use.argtypes, use.restype = [c_void_p], c_void_p
    before = use(None)
    try:
        yield
    finally:
        use(before)


class RuntimeCompiler:
    title: str
    _prefix: str  # of its functions' names
    _signatures: dict[str, list[type]]

    def __init__(self, path: str) -> None:
        self.path = path
        self._library = ctypes.CDLL(path)
        for name, arguments in self._signatures.items():
            getattr(self._library, name).argtypes = arguments
        getattr(self._library, f"{self._prefix}GetErrorString").restype = c_char_p
        major, minor = c_int(), c_int()
        self._call("Version", byref(major), byref(minor))
        self.version = f"{major.value}.{minor.value}"
        # Tells patch releases apart, which the version does not.
        self.identity = f"{self.version} {path}"
        if Path(path).is_absolute():
            self.identity += f" {Path(path).stat().st_size}"

    def target(self, architecture: int | str) -> str:
        """What to compile for, so that a card of this architecture can load it."""
        raise NotImplementedError

    def options(self, target: str) -> list[str]:
        raise NotImplementedError

    def _output_for(self, options: list[str]) -> str:
        raise NotImplementedError

    def _status_of(self, name: str, *arguments: object) -> int:
        return getattr(self._library, self._prefix + name)(*arguments)

    def _call(self, name: str, *arguments: object) -> None:
        status = self._status_of(name, *arguments)
        if status:
            text = getattr(self._library, f"{self._prefix}GetErrorString")(status) or b"an error"
            raise KernelError(f"{self._prefix}{name} failed with {text.decode()}")

    def _fetch(self, what: str, program: c_void_p) -> bytes:
        size = c_size_t()
        self._call(f"Get{what}Size", program, byref(size))
        if not size.value:  # hiprtc fails if it is asked for an empty log
            return b""
        buffer = ctypes.create_string_buffer(size.value + 1)  # hiprtc's size lacks the final NUL
        self._call(f"Get{what}", program, buffer)
        return buffer.raw[:-1]

    def compile(self, sources: dict[str, str], options: list[str]) -> bytes:
        """An image that the driver can load."""
        return self.compile_with_log(sources, options)[0]

    def compile_with_log(self, sources: dict[str, str], options: list[str]) -> tuple[bytes, str]:
        headers = {name: text for name, text in sources.items() if name != MAIN_SOURCE}
        program = c_void_p()
        self._call(
            "CreateProgram",
            byref(program),
            sources[MAIN_SOURCE].encode(),
            MAIN_SOURCE.encode(),
            len(headers),
            _strings(list(headers.values())),
            _strings(list(headers)),
        )
        try:
            with _keeping_the_locale():
                failed = self._status_of("CompileProgram", program, len(options), _strings(options))
            log = self._fetch("ProgramLog", program).rstrip(b"\0\n").decode(errors="replace")
            if failed:
                raise KernelError(
                    f"{self.title} {self.version} could not compile the kernel:\n{log}"
                )
            return self._fetch(self._output_for(options), program), log
        finally:
            self._call("DestroyProgram", byref(program))
