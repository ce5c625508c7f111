"""The CPU kernel loads whole vectors, and must still read nothing outside an image's memory."""

import ctypes
import mmap
import sys

import pytest
import torch

import splat_ssim as S
from tests.images import laid_out

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")


def between_guard_pages(image, at_the_end):
    """A copy with the same strides, which touches an unreadable page at its start or its end."""
    elements = 1 + sum((size - 1) * step for size, step in zip(image.shape, image.stride()))
    size = elements * image.element_size()
    usable = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = mmap.mmap(-1, usable + 2 * mmap.PAGESIZE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    for page in (start, start + mmap.PAGESIZE + usable):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(page), mmap.PAGESIZE, 0) == 0
    offset = mmap.PAGESIZE + (usable - size if at_the_end else 0)
    flat = torch.frombuffer(memory, dtype=image.dtype, count=elements, offset=offset)
    return flat.as_strided(image.shape, image.stride()).copy_(image)


@pytest.mark.parametrize("at_the_end", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.uint8])
def test_images_that_touch_unreadable_memory(cpu_build, dtype, at_the_end):
    layouts = ["planar", "channels-last", "sliced"]
    for width in (32, 37):
        x, y = torch.rand(2, 1, 3, 26, width)
        y = (255 * y).byte() if dtype == torch.uint8 else y.to(dtype)
        mask = torch.rand(1, 1, 26, width) > 0.3
        for x_layout, y_layout in ((a, b) for a in layouts for b in layouts):
            tensors = laid_out(x, x_layout), laid_out(y, y_layout), mask
            guarded = [between_guard_pages(tensor, at_the_end) for tensor in tensors]
            torch.testing.assert_close(step(*guarded), step(*tensors), atol=0, rtol=0)


def step(x, y, mask):
    x = x.detach().requires_grad_()
    value = S.photometric_loss(x, y, mask=mask, padding="reflect", backend="fused")
    return value.detach(), torch.autograd.grad(value, x)[0]
