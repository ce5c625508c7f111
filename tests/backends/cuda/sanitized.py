"""Runs the CUDA source under AddressSanitizer and UBSan. Started with libasan preloaded.

usage: python -m tests.backends.cuda.sanitized CASE [OLD NEW], where the edit plants a bug.
"""

import sys

import torch

import splat_ssim as S
from devtools.host import ORDERS, HostGpu
from tests.backends.test_kernels import check_call

CASES = {
    "planar": ("planar", torch.float32, torch.float32, None, "mean"),
    "bytes": ("channels-last", torch.float16, torch.uint8, None, "mean"),
    "masked": ("channels-last", torch.float32, torch.uint8, "bool", "image"),
    "map": ("sliced", torch.float16, torch.bfloat16, "weights", "none"),
}
SIZES = {"same": (1, 1), "valid": (26, 115), "reflect": (6, 75)}

if __name__ == "__main__":
    name, *edit = sys.argv[1:]
    gpu = HostGpu("sanitized", edit=tuple(edit) or None)
    layout, x_type, y_type, mask, reduction = CASES[name]
    # Every case meets each padding and each order, and the cases pair them differently.
    for turn, order in enumerate(ORDERS, start=list(CASES).index(name)):
        padding = list(SIZES)[turn % len(SIZES)]
        call = {"shape": (1, 4, *SIZES[padding]), "layouts": (layout,) * 2, "mask": mask}
        call.update(dtypes=(x_type, y_type), padding=padding, reduction=reduction)
        with gpu.active(order):
            check_call(
                {
                    **call,
                    "swapped": False,
                    "seed": 0,
                    "window": S.Window(),
                    "bright": 100 * (order == "shuffled"),
                },
                torch.device("cpu"),
            )
    print("clean")
