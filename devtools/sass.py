"""Counts the instructions that a launch executes, from its machine code.

Every thread of the grid is walked through the disassembly at once. Whatever decides a branch is
computed for real from the kernel's argument and the thread's indices, so loops get their true trip
counts and warps diverge where they would. Loads and floating-point sums give 0, as on a black
image. An instruction counts for a warp if any of its lanes reaches it, predicated off or not.
"""

from __future__ import annotations

import functools
import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np

NVDISASM = Path(sysconfig.get_path("purelib"), "nvidia", "cu13", "bin", "nvdisasm")
ARGUMENT_OFFSET = 0x160  # in constant bank 0, on sm_89
MAX_STRETCHES = 100_000  # of straight code, in one launch
CONTROL = ("BRA", "EXIT", "BAR", "BSYNC")
NO_RESULT = (
    *CONTROL,
    "BSSY",
    "BREAK",
    "CALL",
    "RET",
    "NOP",
    "WARPSYNC",
    "STS",
    "STG",
    "STL",
    "YIELD",
)
DATA = ("LDG", "LDS", "SHFL", "B2R", "F2F", "FADD", "FFMA", "FMNMX", "CS2R")
DATA += ("DADD", "DMUL", "DFMA", "DSETP", "FCHK")  # type: ignore[assignment]
_REGISTER, _PREDICATE = re.compile(r"\bU?[RP]\d+"), re.compile(r"!?U?P[T\d]")


class Instruction(NamedTuple):
    guard: str
    name: str
    flags: list[str]
    results: list[str]
    operands: list[str]

    @property
    def is_data(self) -> bool:
        return self.name in DATA or "F64" in self.flags or "RCP64H" in self.flags

    @property
    def is_float64(self) -> bool:
        """Whether it takes the float64 unit, as a conversion does too."""
        return self.name in ("DADD", "DMUL", "DFMA", "DSETP") or "F64" in self.flags

    @property
    def address(self) -> list[tuple[str, int]]:
        """Of a load from shared memory: each register or number in its sum, with its factor."""
        terms = [term.partition(".X") for term in self.operands[0].strip("[]").split("+")]
        return [(name, int(factor or 1)) for name, _, factor in terms]

    @property
    def written(self) -> list[str]:
        flags = set(self.flags)
        wide = bool(flags & {"WIDE", "64"}) or self.name == "CS2R" or self.name[0] == "D"
        wide |= self.name in ("F2F", "I2F") and self.flags[0] == "F64"
        count = 4 if "128" in flags else 1 + wide
        return [
            _after(name, i) for name in self.results for i in range(count if "R" in name else 1)
        ]

    @property
    def read(self) -> set[str]:
        names = set(_REGISTER.findall(" ".join([self.guard, *self.operands * (not self.is_data)])))
        if self.name == "IMAD" and {"WIDE", "HI"} & set(self.flags):
            names.add(_after(self.operands[2].lstrip("-~"), 1))
        return names


def _after(register: str, count: int) -> str:
    match = re.fullmatch(r"(U?R)(\d+)", register)
    return f"{match[1]}{int(match[2]) + count}" if match else register


def _parse(text: str) -> Instruction:
    guard, opcode, rest = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", text).groups("")  # type: ignore
    name, *flags = opcode.split(".")
    name = name[1:] if name[0] == "U" else {"S2UR": "S2R", "R2UR": "MOV"}.get(name, name)
    if "DIV" in flags:  # taken only by a warp that has not converged, and ours have
        name = "NOP"
    if name == "CALL" and "`(.L_" in rest:  # ptxas's way to write a far jump
        name = "BRA"
    parts = [part.strip().replace(".reuse", "") for part in rest.split(",") if part]
    count = 0 if name in NO_RESULT else 1
    if (
        name.endswith("SETP")
        or name in ("PLOP3", "SHFL", "B2R")
        or (name == "LOP3" and "P" in parts[0])
    ):
        count = 2
    while name in ("IADD3", "LEA", "IMAD") and _PREDICATE.fullmatch(parts[count]):
        count += 1
    if name == "P2R":
        parts += [f"P{i}" for i in range(7) if int(parts[3], 16) >> i & 1]
    if name == "R2P":
        bits = int(parts[2], 16)
        return Instruction(
            guard, name, flags, [f"P{i}" for i in range(7) if bits >> i & 1], parts[1:]
        )
    return Instruction(guard, name, flags, parts[:count], parts[count:])


@functools.lru_cache(maxsize=8)  # each of a cubin's kernels asks for it
def _listing(cubin: bytes) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cubin").write_bytes(cubin)
        command: list[str | Path] = [
            NVDISASM,
            "--print-code",
            "--no-dataflow",
            Path(folder, "cubin"),
        ]
        return subprocess.check_output(command, text=True)


def disassemble(cubin: bytes, kernel: str) -> tuple[list[Instruction], dict[str, int]]:
    text = _listing(cubin)
    code: list[Instruction] = []
    labels = {}
    for line in text.partition(f".text.{kernel}:")[2].partition("//-----")[0].splitlines():
        match = re.match(r"\s+/\*\w+\*/\s+(.*?) ?;", line)
        if match:
            code.append(_parse(match[1]))
        elif line.endswith(":"):
            labels[f"`({line[:-1]})"] = len(code)
    return code, labels


def _deciding(code: list[Instruction], labels: dict[str, int], follows_loads: bool) -> list[bool]:
    """Which instructions a branch depends on."""
    live: list[set[str]] = [set() for _ in range(len(code) + 1)]
    needed, changed = [False] * len(code), True
    while changed:
        changed = False
        for at, each in reversed(list(enumerate(code))):
            always = not each.guard and len(each.operands) <= 1
            after = set() if each.name in ("BRA", "EXIT", "RET") and always else set(live[at + 1])
            after |= live[labels[each.operands[-1]]] if each.name == "BRA" else set()
            needed[at] = each.name in ("BRA", "EXIT") or bool(after.intersection(each.written))
            if needed[at]:
                after = (after if each.guard else after.difference(each.written)) | each.read
                if follows_loads and each.name == "LDS":
                    after |= {name for name, _ in each.address}
            changed |= after != live[at]
            live[at] = after
    return needed


def _lookup(table: int, a: Any, b: Any, c: Any) -> Any:
    result = a & ~a
    for i in range(8):
        if table >> i & 1:
            result = result | (a if i & 4 else ~a) & (b if i & 2 else ~b) & (c if i & 1 else ~c)
    return result


def _signed(value: Any) -> Any:
    return (value & 0xFFFFFFFF ^ 0x80000000) - 0x80000000


def _float(value: Any) -> Any:
    return np.asarray(value).astype(np.uint32).view(np.float32)


def _bits(value: Any) -> Any:
    return np.asarray(value).astype(np.float32).view(np.uint32).astype(np.int64)


class _Grid:
    """All threads' registers, as unsigned values in int64 arrays, and their predicates."""

    def __init__(
        self,
        walked: Sequence[int],
        blocks: int,
        threads: int,
        argument: bytes,
        shared: np.ndarray | None = None,
    ) -> None:
        """For the `walked` ones of a launch's blocks.

        With `shared`, loads from shared memory find those words, and a block's vote says yes.
        """
        self.threads, self.shared = len(walked) * threads, shared
        self.values: dict[str, Any] = {
            "SR_TID.X": np.tile(np.arange(threads), len(walked)),
            "SR_CTAID.X": np.repeat(np.array(walked), threads),
        }
        self.constants = np.zeros(1024, np.int64)
        self.constants[[0, 3]] = threads, blocks
        self.constants[ARGUMENT_OFFSET // 4 :][: len(argument) // 4] = np.frombuffer(argument, "u4")

    def get(self, operand: str, offset: int = 0) -> Any:
        if operand[0] in "!~":
            return (
                ~self.get(operand[1:]) if operand[0] == "!" else self.get(operand[1:]) ^ 0xFFFFFFFF
            )
        if _PREDICATE.fullmatch(operand):
            return self.values.get(operand, np.bool_(operand[-1] == "T"))
        if re.fullmatch(r"-?0x\w+", operand):
            return np.int64(int(operand, 16) >> 32 * offset & 0xFFFFFFFF)
        if operand[0] == "-":  # not reduced, so that a subtraction's carry comes out right
            return (self.get(operand[1:]) ^ 0xFFFFFFFF) + 1
        constant = re.fullmatch(r"c\[0x0\]\[(\w+)\]", operand)
        if constant:
            return self.constants[int(constant[1], 16) // 4 + offset]
        return self.values.get(_after(operand, offset), np.int64(0))

    def get_float(self, operand: str) -> Any:
        if re.fullmatch(r"[-+]?(\d|INF|QNAN).*", operand):
            return np.float32(operand.replace("Q", ""))
        value = _float(self.get(operand.strip("-|")))
        return (abs(value) if "|" in operand else value) * np.float32(
            -1 if operand[0] == "-" else 1
        )

    def _compare(self, each: Instruction) -> list[Any]:
        test, unsigned = each.flags[0], "U32" in each.flags
        read = self.get_float if each.name == "FSETP" else self.get
        a, b = read(each.operands[0]), read(each.operands[1])
        if each.name == "ISETP" and not unsigned:
            a, b = _signed(a), _signed(b)
        tests = {"LT": a < b, "LE": a <= b, "GT": a > b, "GE": a >= b, "EQ": a == b, "NE": a != b}
        holds = tests[test[:2]] | (test.endswith("U") and (np.isnan(a) | np.isnan(b)))
        if "EX" in each.flags:  # the high halves, after the low
            holds = np.where(a == b, self.get(each.operands[3]), holds)
        join = (
            np.logical_or
            if "OR" in each.flags
            else np.logical_xor
            if "XOR" in each.flags
            else np.logical_and
        )
        return [join(side, self.get(each.operands[2])) for side in (holds, ~holds)]

    def _multiply(self, each: Instruction, v: list[Any]) -> list[Any]:
        a, b = (v[0], v[1]) if "U32" in each.flags else (_signed(v[0]), _signed(v[1]))
        if not {"WIDE", "HI"} & set(each.flags):
            return [a * b + sum(v[2:])]
        total = a * b + v[2] + (self.get(each.operands[2], 1) << 32) + sum(v[3:])
        return [total, total >> 32] if "WIDE" in each.flags else [total >> 32]

    def _load(self, each: Instruction, words: np.ndarray) -> list[Any]:
        byte = sum(factor * self.get(name) for name, factor in each.address) & 0xFFFFFFFF
        indices = [byte // 4 + word for word in range(4)]
        return [np.where(i < len(words), words[np.minimum(i, len(words) - 1)], 0) for i in indices]

    def _results(self, each: Instruction) -> list[Any]:
        name, flags = each.name, each.flags
        if self.shared is not None and name == "LDS":
            return self._load(each, self.shared)
        if self.shared is not None and name == "B2R":
            return [np.int64(1)] * 2
        if each.is_data:
            return [np.int64(0)] * 4
        if name in ("ISETP", "FSETP"):
            return self._compare(each)
        if name == "FSEL":
            a, b = (_bits(self.get_float(operand)) for operand in each.operands[:2])
            return [np.where(self.get(each.operands[2]), a, b)]
        if name == "FMUL":  # a pixel's weight is a product, and decides whether it is skipped
            return [_bits(self.get_float(each.operands[0]) * self.get_float(each.operands[1]))]
        v = [self.get(operand) for operand in each.operands]
        if name == "IMAD":
            return self._multiply(each, v)
        if name == "IADD3":
            return [sum(v), sum(v) >> 32 > 0, sum(v) >> 32 > 1]
        if name == "LEA":
            shift, carry = (v[-2], v[-1]) if "X" in flags else (v[-1], 0)
            high = _signed(v[0]) >> 32 if "SX32" in flags else v[2]
            moved = (high << 32 | v[0]) << shift >> 32 if "HI" in flags else v[0] << shift
            total = (moved & 0xFFFFFFFF) + v[1] + carry
            return [total, total >> 32 > 0]
        if name == "SHF":
            both = (v[2] << 32 | v[0]).astype(
                np.int64 if "S32" in flags or "S64" in flags else np.uint64
            )
            shift = np.minimum(v[1], 63 if "U64" in flags or "S64" in flags else 32).astype(
                both.dtype
            )
            moved = (both << shift if "L" in flags else both >> shift).astype(np.int64)
            return [moved >> 32 if "HI" in flags else moved]
        if name == "LOP3":
            value = _lookup(int(v[3]), *v[:3]) & 0xFFFFFFFF
            return [value != 0, value] if len(each.results) == 2 else [value]
        if name == "IMNMX":
            a, b = v[:2] if "U32" in flags else map(_signed, v[:2])
            return [np.where(v[2], np.minimum(a, b), np.maximum(a, b))]
        if name in ("I2F", "I2FP"):
            exact = v[0] if "U32" in flags else _signed(v[0])
            return [_bits(exact) + ("RP" in flags and exact.astype(np.float32) < exact)]
        simple = {
            "MOV": lambda: [v[0]],
            "S2R": lambda: [v[0]],
            "LDC": lambda: [v[0], self.get(each.operands[0], 1)],
            "SEL": lambda: [np.where(v[2], v[0], v[1])],
            "IABS": lambda: [abs(_signed(v[0]))],
            "PLOP3": lambda: [_lookup(int(table), *v[:3]) for table in v[3:]],
            "MUFU": lambda: [_bits(1 / self.get_float(each.operands[0]))],
            "F2I": lambda: [np.nan_to_num(_float(v[0])).clip(0, 2**32).astype(np.int64)],
            "R2P": lambda: [v[0] >> int(result[1]) & 1 for result in each.results],
            "P2R": lambda: [
                v[1] & ~v[2] | sum(self.get(p) * (1 << int(p[1])) for p in each.operands[3:])
            ],
            "SGXT": lambda: [v[0] & (1 << v[1]) - 1],
            "PRMT": lambda: [_permuted(*v)],
        }
        if name not in simple or (name == "SGXT" and "U32" not in flags):
            raise NotImplementedError(f"a branch depends on {each}")
        return simple[name]()

    def execute(self, each: Instruction, active: Any) -> None:
        active = active & self.get(each.guard) if each.guard else active
        for name, value in zip(each.written, self._results(each)):
            if name[-1] not in "TZ":
                value = value != 0 if "P" in name else value & 0xFFFFFFFF
                self.values[name] = np.where(active, value, self.get(name))


def _permuted(low: Any, selector: Any, high: Any) -> Any:
    picks = [selector >> 4 * i for i in range(4)]
    chosen = [(high << 32 | low) >> 8 * (pick & 7) & 0xFF for pick in picks]
    return sum(
        np.where(picks[i] & 8, 255 * (byte >> 7), byte) << 8 * i for i, byte in enumerate(chosen)
    )


def _walk(
    code: list[Instruction], labels: dict[str, int], grid: _Grid
) -> Iterator[tuple[int, int, int]]:
    """Each stretch of straight code that runs: its start, its end, and how many warps run it."""
    needed = _deciding(code, labels, follows_loads=grid.shared is not None)
    starts = set(labels.values())
    # The lowest place runs next. Threads at a join wait for the others, and at a barrier for those.
    joining, waiting, done = 1 << 20, 2 << 20, 3 << 20
    places = np.zeros(grid.threads, np.int64)
    for _ in range(MAX_STRETCHES):
        if places.min() == done:
            return
        active = places == places.min()
        first = at = int(places.min()) % joining
        while code[at].name not in CONTROL and (at == first or at not in starts):
            if needed[at]:
                with np.errstate(all="ignore"):
                    grid.execute(code[at], active)
            at += 1
        last, following = code[at], at
        if last.name in CONTROL and (at == first or at not in starts):
            at += 1
            following = at + {"BSYNC": joining, "BAR": waiting}.get(last.name, 0)
            if last.name in ("BRA", "EXIT"):
                taken = grid.get(last.guard or "PT")
                if len(last.operands) > (last.name == "BRA"):
                    taken = taken & grid.get(last.operands[0])
                target = labels[last.operands[-1]] if last.name == "BRA" else done
                following = np.where(taken, target, at)  # type: ignore[assignment]
        yield first, at, int(active.reshape(-1, 32).any(1).sum())
        places = np.where(active, following, places)
    raise RuntimeError("the kernel does not end: an instruction here is modelled wrongly")


def count_instructions(
    cubin: bytes, kernel: str, blocks: int, threads: int, argument: bytes
) -> int:
    """Warp instructions, times 32. Subroutines, which only float64 divisions have, are left out."""
    stretches = _walk(*disassemble(cubin, kernel), _Grid(range(blocks), blocks, threads, argument))
    return 32 * sum((end - start) * warps for start, end, warps in stretches)


def count_slow_path(
    cubin: bytes, kernel: str, block: int, threads: int, argument: bytes, shared: np.ndarray
) -> tuple[int, int]:
    """The float64 warp instructions, and all, of one block that takes the float64 fallback.

    `shared` holds the first words of its shared memory, as its main loop leaves them.
    """
    code, labels = disassemble(cubin, kernel)
    grid = _Grid([block], block + 1, threads, argument, shared)
    float64_before = np.cumsum([0, *(each.is_float64 for each in code)])
    float64 = total = 0
    for start, end, warps in _walk(code, labels, grid):
        float64 += int(float64_before[end] - float64_before[start]) * warps
        total += (end - start) * warps
    return float64, total
