"""Python's structures against include/params.h."""

import ctypes
import subprocess
from pathlib import Path

from splat_ssim.backends import params, request


def test_offsets_sizes_and_constants_are_the_headers():
    claims = [f"{name} == {getattr(request, name)}" for name in ("VALID", "REFLECT", "MAP")]
    claims += [f"{str(dtype)[6:].upper()} == {code}" for dtype, code in params.FORMATS.items()]
    claims.append(f"WEIGHT == {params.WEIGHT}")
    for structure in params.Structure.__subclasses__():
        if structure.__module__ == params.__name__:
            name = structure.__name__
            claims.append(f"sizeof({name}) == {ctypes.sizeof(structure)}")
            for field, kind in structure._fields_:
                claims.append(f"offsetof({name}, {field}) == {getattr(structure, field).offset}")
                claims.append(f"sizeof({name}::{field}) == {ctypes.sizeof(kind)}")
    assert "sizeof(KernelParams::grad_output) == 48" in claims
    source = '#include <cstddef>\n#include "params.h"\n'
    source += "".join(f"static_assert({claim});\n" for claim in claims)
    include = Path(__file__).parents[2] / "include"
    command = ["g++", "-std=c++17", "-fsyntax-only", f"-I{include}", "-xc++", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
