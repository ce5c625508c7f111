import functools
import os
import re

import pytest
import torch

from devtools.host import HostGpu
from splat_ssim.backends import devices, dispatch
from splat_ssim.backends.cpu import library
from splat_ssim.backends.request import Request

# The swap contains its own errors, unless this is set. The tests' subprocesses inherit it.
os.environ["SPLAT_SSIM_RAISE_ERRORS"] = "1"


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports only the files that have such tests, and so needs only their packages."""
    if config.option.markexpr != "gpu" or not collection_path.match("test_*.py"):
        return None
    source = collection_path.read_text(encoding="utf-8")
    return None if re.search(r"mark\.gpu|def test_\w+\([^)]*\bdevice\b", source) else True


@pytest.fixture(scope="session", autouse=True)
def private_compile_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPLAT_SSIM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def nothing_has_fallen_back(monkeypatch):
    monkeypatch.setattr(dispatch, "_warned", {})


def use_kernels(monkeypatch, name):
    """Makes kernel="auto" take this set wherever it has a choice."""
    monkeypatch.setattr(devices, "_plans", {})
    if name == "saved-maps":
        monkeypatch.setattr(Request, "suits_one_pass", lambda request, mask: False)


@functools.lru_cache(maxsize=None)
def shared_host_gpu():
    return HostGpu()


GPU = pytest.mark.gpu
PLACES = ["cpu", "cuda-source", "cuda-source, saved maps"]
PLACES += [pytest.param(name, marks=GPU) for name in ("cuda", "cuda, saved maps")]


@pytest.fixture(params=PLACES)
def device(request, monkeypatch):
    """Where the kernels run: the CPU's, the CUDA source on the host, or a real card."""
    place, _, saved_maps = request.param.partition(",")
    if place == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    use_kernels(monkeypatch, "saved-maps" if saved_maps else "one-pass")
    if place == "cuda-source":
        with shared_host_gpu().active():
            yield torch.device("cpu")
    else:
        yield torch.device(place)


@pytest.fixture(params=library.INSTRUCTION_SETS)
def cpu_build(request, monkeypatch):
    """Each build of cpu/ that this processor can run."""
    if request.param not in library.usable_builds():
        pytest.skip(f"this processor has no {request.param}")
    names = "loss", "render"
    builds = {name: library.load(library.usable_builds(name)[request.param]) for name in names}
    monkeypatch.setattr(library, "best", builds.get)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def kernels_only(monkeypatch):
    """The equal of backend="fused", for calls that have no such argument."""
    monkeypatch.setattr(dispatch, "_fall_back", lambda *_: pytest.fail("fell back to torch"))


@pytest.fixture
def old_driver(monkeypatch):
    """A card that NVML counts, and that torch's CUDA is too new for."""

    def init():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 12020). Do")

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    for name, value in {"is_available": bool, "device_count": lambda: 1, "init": init}.items():
        monkeypatch.setattr(torch.cuda, name, value)
