"""However the formula and its surroundings are changed, the function gives what it gave."""

import ast
import random
import re

import pytest

from splat_ssim.swap import rewriting
from tests.swap.conftest import PRELUDE, USUAL, assert_same, outcome, pair, plain_module

NAMES = re.findall(r"\b(?:[ab]|\w+_[ab]|product|shared|c\d)\b", USUAL)
STATEMENTS = (
    """
a = 0.9 * a | a, b = b, a | b = b * (b > 0.3) | a.data.clamp_(0.2, 0.8) | b.data *= 0.5 | pass
c1 = 0.02 | c2 = 0.01 | c1 += 0.001 | c1, c2 = 0.003, 0.004 | size = 7 | other = a + b
window = window_for(a, 11, 1.0) | window.data[:] = 1 / 121 | average = not average | channels = 3
mean_a = mean_a.detach() | shared = shared * 1 | product = mean_b * mean_a | del product | global c1
spread_a.data.zero_() | if size > 3: c2 = 0.002 | if size > 3: shared = -shared | score += 1
LOG.append(1) | LOG.append(square_a.sum().item()) | LOG.append(score.numel()) | score = score * b
keep = lambda: score
""".strip()
    .replace("\n", " | ")
    .split(" | ")
)
SWAPS = [("+", "-"), ("-", "+"), ("*", "+"), ("/ ((", "* (("), ("2 *", "2.1 *"), ("** 2", "** 3")]
SWAPS += [("pow(2)", "pow(3)"), ("size // 2", "0"), (".mean()", ".sum()"), (".pow(2)", ".square()")]
SWAPS += [("(a * b,", "(b * a,"), ("(a * a,", "(a ** 2,"), ("+ c2))", "+ c2) + 1e-7)")]


def mutated(generator):
    header, *lines = USUAL.strip().splitlines()
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(lines) - 2)  # The last lines are the `if` and its branches.
        kind = generator.choice(["insert", "insert", "rename", "edit", "edit all", "move"])
        old, new = generator.choice(SWAPS)
        if kind == "insert":
            lines.insert(at, f"    {generator.choice(STATEMENTS)}")
        elif kind == "rename":
            lines[at] = re.sub(
                rf"\b{generator.choice(NAMES)}\b", generator.choice(NAMES), lines[at], count=1
            )
        elif kind == "edit":
            lines[at] = lines[at].replace(old, new, 1)
        elif kind == "edit all":
            lines = [line.replace(old, new) for line in lines]
        else:
            lines.insert(generator.randrange(len(lines) - 3), lines.pop(min(at, len(lines) - 4)))
    return "\n".join([PRELUDE, "LOG = []", header, *lines])


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_swapped_equals_the_original(swap, seed):
    generator, images = random.Random(seed), pair(14, 17)
    verdicts = []
    for _ in range(150):
        source = mutated(generator)
        if ".data" in source.partition("    score = (")[2]:
            continue  # Such a write spoils what autograd has saved, and so the original's gradient.
        try:
            outcome(plain_module(source).ssim, *images)
        except Exception:  # The mutation has broken the function.
            continue
        tree = ast.parse(source)
        rewriting.rewrite(tree, "losses")
        swapped, plain = plain_module(compile(tree, "losses.py", "exec")), plain_module(source)
        try:
            verdicts.append(assert_same(swapped.ssim, plain.ssim, *images))
            assert swapped.LOG == plain.LOG
        except Exception as error:
            raise AssertionError(source.partition("LOG = []")[2]) from error
    assert verdicts.count(True) >= 20 and verdicts.count(False) >= 20
