"""The few calls of a GPU's driver that loading and launching a kernel takes, and NVIDIA's own."""

from __future__ import annotations

import contextlib
import ctypes
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_void_p
from typing import Callable, ContextManager, Dict, Iterator, NamedTuple

from ... import _torch_versions as versions
from ..request import KernelError

Functions = Dict[str, c_void_p]


class Api(NamedTuple):
    """What differs between the vendors: mostly the names of functions with the same arguments."""

    title: str
    get_version: str
    get_current: str  # the thread's context or device; `others` has its arguments
    load_module: str
    get_function: str
    is_capturing: str
    launch: str
    max_threads: int  # of one launch
    others: dict[str, list[type]]

    def signatures(self) -> dict[str, list[type]]:
        return {
            self.get_version: [POINTER(c_int)],
            self.load_module: [POINTER(c_void_p), c_char_p],
            self.get_function: [POINTER(c_void_p), c_void_p, c_char_p],
            self.is_capturing: [c_void_p, POINTER(c_int)],
            self.launch: [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p],
            **self.others,
        }


class BaseDriver:
    def __init__(self, api: Api, path: str) -> None:
        self.api = api
        try:
            library = ctypes.CDLL(path)
            self.functions = {name: getattr(library, name) for name in api.signatures()}
        except (OSError, AttributeError) as error:
            raise KernelError(f"{api.title} does not load: {error}") from error
        for name, arguments in api.signatures().items():
            self.functions[name].argtypes = arguments
        # For every launch: copies without `argtypes`, which would cost a step 8 µs.
        self.get_current: Callable[..., int] = library[api.get_current]
        self.launch_kernel: Callable[..., int] = library[api.launch]

    def _name_and_text_of(self, status: int) -> tuple[bytes | None, bytes | None]:
        raise NotImplementedError

    def call(self, name: str, *arguments: object) -> None:
        status = self.functions[name](*arguments)
        if status:
            raise self.error(name, status)

    def error(self, name: str, status: int) -> KernelError:
        code, text = self._name_and_text_of(status)
        what = (code or b"error %d" % status) + b": " + (text or b"unknown")
        return KernelError(f"{self.api.title}'s {name} failed with {what.decode()}")

    def query(self, name: str, kind: type[c_int | c_void_p], *arguments: object) -> int:
        """Calls a function whose first argument receives its result."""
        result = kind()
        self.call(name, byref(result), *arguments)
        return result.value or 0


class BaseContext:
    """One card, as torch uses it."""

    max_block_threads = 384  # The kernels' registers allow no larger block.

    def __init__(
        self,
        driver: BaseDriver,
        index: int,
        architecture: int | str,
        sms: int,
        max_shared_bytes: int,
    ) -> None:
        self.driver = driver
        self.index = index
        self.architecture = architecture
        self.sms = sms
        self.max_shared_bytes = max_shared_bytes  # of one block

    def is_current(self) -> bool:
        raise NotImplementedError

    def _made_current(self) -> ContextManager[None]:
        raise NotImplementedError

    def call(self, name: str, *arguments: object) -> None:
        """Calls within this context, and leaves the thread's own as it was.

        Another device may be current, and autograd's thread may have no context at all.
        """
        with contextlib.nullcontext() if self.is_current() else self._made_current():
            self.driver.call(name, *arguments)

    def load(self, image: bytes, names: list[str]) -> Functions:
        """The kernels ssim_NAME of a compiled image, which stays loaded for good."""
        api, module = self.driver.api, c_void_p()
        _images.append(image)
        self.call(api.load_module, byref(module), image)
        functions = {name: c_void_p() for name in names}
        for name, function in functions.items():
            self.call(api.get_function, byref(function), module, f"ssim_{name}".encode())
        return functions

    def allow_shared_bytes(self, function: c_void_p, count: int) -> None:
        """Lets a kernel be launched with so much dynamic shared memory. Only NVIDIA needs this."""

    def is_capturing(self) -> bool:
        status, stream = c_int(), versions.current_stream(self.index)
        self.call(self.driver.api.is_capturing, stream, byref(status))
        return status.value != 0


_images: list[bytes] = []  # kept, since HIP does not promise that it has made a copy

CUDA = Api(
    title="the CUDA driver",
    get_version="cuDriverGetVersion",
    get_current="cuCtxGetCurrent",
    load_module="cuModuleLoadData",
    get_function="cuModuleGetFunction",
    is_capturing="cuStreamIsCapturing",
    launch="cuLaunchKernel",
    max_threads=(2**31 - 1) * 128,  # it counts blocks, and ours have that many threads or more
    others={
        "cuInit": [c_uint],
        "cuGetErrorName": [c_int, POINTER(c_char_p)],
        "cuGetErrorString": [c_int, POINTER(c_char_p)],
        "cuDeviceGet": [POINTER(c_int), c_int],
        "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
        "cuFuncSetAttribute": [c_void_p, c_int, c_int],
        "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
        "cuCtxGetCurrent": [POINTER(c_void_p)],
        "cuCtxPushCurrent_v2": [c_void_p],
        "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    },
)
MULTIPROCESSOR_COUNT, COMPUTE_CAPABILITY_MAJOR, COMPUTE_CAPABILITY_MINOR = 16, 75, 76
MAX_SHARED_MEMORY_PER_BLOCK_OPTIN = 97  # This and the three above are attributes of a device.
MAX_DYNAMIC_SHARED_SIZE_BYTES = 8  # This is an attribute of a kernel.
DEFAULT_SHARED_BYTES = 48 * 1024  # Every card gives a block this much without being asked.
LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


class Driver(BaseDriver):
    def __init__(self, path: str = LIBRARY) -> None:
        super().__init__(CUDA, path)
        self.call("cuInit", 0)

    def _name_and_text_of(self, status: int) -> tuple[bytes | None, bytes | None]:
        code, text = c_char_p(), c_char_p()
        self.functions["cuGetErrorName"](status, code)
        self.functions["cuGetErrorString"](status, text)
        return code.value, text.value


class Context(BaseContext):
    """A device's primary context."""

    def __init__(self, driver: Driver, index: int) -> None:
        device = driver.query("cuDeviceGet", c_int, index)

        def attribute(number: int) -> int:
            return driver.query("cuDeviceGetAttribute", c_int, number, device)

        capability = 10 * attribute(COMPUTE_CAPABILITY_MAJOR) + attribute(COMPUTE_CAPABILITY_MINOR)
        shared_bytes = max(attribute(MAX_SHARED_MEMORY_PER_BLOCK_OPTIN), DEFAULT_SHARED_BYTES)
        super().__init__(driver, index, capability, attribute(MULTIPROCESSOR_COUNT), shared_bytes)
        self._handle = driver.query("cuDevicePrimaryCtxRetain", c_void_p, device)

    def allow_shared_bytes(self, function: c_void_p, count: int) -> None:
        if count > DEFAULT_SHARED_BYTES:
            self.call("cuFuncSetAttribute", function, MAX_DYNAMIC_SHARED_SIZE_BYTES, count)

    def is_current(self) -> bool:
        current = c_void_p()
        return self.driver.get_current(byref(current)) == 0 and current.value == self._handle

    @contextlib.contextmanager
    def _made_current(self) -> Iterator[None]:
        self.driver.call("cuCtxPushCurrent_v2", self._handle)
        try:
            yield
        finally:
            self.driver.query("cuCtxPopCurrent_v2", c_void_p)
