import functools

import pytest
import torch

from splat_ssim.backends import native
from tests.host import HostGpu


@pytest.fixture(scope="session", autouse=True)
def private_compile_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPLAT_SSIM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@functools.cache
def shared_host_gpu():
    return HostGpu()


@pytest.fixture(params=["cpu", "cuda-source", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    """Where the kernels run: the CPU's, the CUDA source on the host, or a real card."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    if request.param == "cuda-source":
        with shared_host_gpu().active():
            yield torch.device("cpu")
    else:
        yield torch.device(request.param)


@pytest.fixture(params=native.INSTRUCTION_SETS)
def cpu_build(request, monkeypatch):
    """Each build of cpu/ that this processor can run."""
    path = native.usable_builds().get(request.param)
    if path is None:
        pytest.skip(f"this processor has no {request.param}")
    library = native.load(path)
    monkeypatch.setattr(native, "library", lambda: library)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
