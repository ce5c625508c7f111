"""HIP, which takes the CUDA driver's place on an AMD card.

Its names, types and constants are the same in the headers of ROCm 5.7, 6 and 7.
"""

from __future__ import annotations

import contextlib
from ctypes import POINTER, byref, c_char_p, c_int, c_uint
from typing import Iterator

import torch

from ..request import KernelError
from .driver import Api, BaseContext, BaseDriver

HIP = Api(
    title="HIP",
    get_version="hipRuntimeGetVersion",
    get_current="hipGetDevice",
    load_module="hipModuleLoadData",
    get_function="hipModuleGetFunction",
    is_capturing="hipStreamIsCapturing",
    launch="hipModuleLaunchKernel",
    max_threads=2**32 - 1,
    others={
        "hipInit": [c_uint],
        "hipGetErrorName": [c_int],
        "hipGetErrorString": [c_int],
        "hipGetLastError": [],
        "hipGetDevice": [POINTER(c_int)],
        "hipSetDevice": [c_int],
    },
)
SHARED_BYTES = 64 * 1024  # Every card that ROCm supports gives a block at least this much.


class HipDriver(BaseDriver):
    def __init__(self, path: str) -> None:
        super().__init__(HIP, path)
        for name in ("hipGetErrorName", "hipGetErrorString"):
            self.functions[name].restype = c_char_p
        self.call("hipInit", 0)

    def _name_and_text_of(self, status: int) -> tuple[bytes | None, bytes | None]:
        # torch shares this runtime, and would report our error after its own next launch.
        self.functions["hipGetLastError"]()
        return self.functions["hipGetErrorName"](status), self.functions["hipGetErrorString"](
            status
        )


class HipContext(BaseContext):
    """HIP has no contexts to speak of. Each thread has a current device."""

    # In a larger block, the one-pass kernel would spill over 100 registers.
    max_block_threads = 256

    def __init__(self, driver: HipDriver, index: int) -> None:
        # From torch, because the layout of HIP's own structure differs between versions.
        properties = torch.cuda.get_device_properties(index)
        if not hasattr(properties, "gcnArchName"):
            raise KernelError(
                f"torch {torch.__version__} does not name the card's architecture; "
                "the kernels for AMD need torch 2.2 or later"
            )
        sms = properties.multi_processor_count
        super().__init__(driver, index, properties.gcnArchName, sms, SHARED_BYTES)

    def is_current(self) -> bool:
        current = c_int()
        return self.driver.get_current(byref(current)) == 0 and current.value == self.index

    @contextlib.contextmanager
    def _made_current(self) -> Iterator[None]:
        before = self.driver.query("hipGetDevice", c_int)
        self.driver.call("hipSetDevice", self.index)
        try:
            yield
        finally:
            self.driver.call("hipSetDevice", before)
