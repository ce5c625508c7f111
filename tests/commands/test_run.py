"""`splat-ssim run` and `install()`, on whole scripts."""

import os
import re
import signal
import subprocess
import sys

import pytest

from splat_ssim.cli import main
from splat_ssim.commands import run
from tests.marks import slow
from tests.swap.conftest import CONVOLUTIONS

RUN = [sys.executable, "-m", "splat_ssim", "run"]
OWN = CONVOLUTIONS + "def ssim(a, b):\n    return similarity(a, b).mean()\n"
LOOP = """
def train():
    torch.manual_seed(0)
    render, target = torch.rand(1, 3, 30, 40, requires_grad=True), torch.rand(1, 3, 30, 40)
    for step in range(30):
        score = ssim(render, target)
        render.data += 50 * torch.autograd.grad(score, render)[0]
    print(score.item(), torch.rand(()).item())
"""
MAIN = "if __name__ == '__main__':\n    train()\n"
BEFORE_TORCH = "import sys; assert 'torch' not in sys.modules\n"


def output(folder, *command, **options):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()], done.stderr


@pytest.fixture(scope="module")
def unswapped(tmp_path_factory):
    numbers, _ = output(tmp_path_factory.mktemp("plain"), sys.executable, "-c", OWN + LOOP + MAIN)
    return pytest.approx(numbers, abs=1e-5)


def test_a_scripts_own_ssim_trains_the_same_and_its_speed_up_is_logged(tmp_path, unswapped):
    (tmp_path / "train.py").write_text(
        BEFORE_TORCH + OWN + LOOP + "assert not sys.gettrace()\n" + MAIN
    )
    numbers, said = output(tmp_path, *RUN, "--compare", "--logdir", "my logs", "train.py")
    assert numbers == unswapped and "swapped __main__.ssim" in said
    assert "24 on our kernel, 6 on the trainer's own" in said
    ours, theirs, ratio = map(float, re.findall(r"[\d.]+", said.splitlines()[-1]))
    assert ratio == pytest.approx(theirs / ours, rel=0.1)
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    (logged,) = (
        events.EventAccumulator(str(tmp_path / "my logs")).Reload().Scalars("speedup/iteration")
    )
    assert logged.value == pytest.approx(ratio, abs=0.006)


def test_a_command_on_the_path_whose_spawned_worker_trains(tmp_path, unswapped):
    """As torchrun and gsplat's launcher do. The launcher must not say that nothing was swapped."""
    command = tmp_path / "bin" / "my-train"
    command.parent.mkdir()
    spawn = "import multiprocessing as mp; mp.get_context('spawn').Process(target=train).start()"
    command.write_text(f"#!{sys.executable}\n{OWN}{LOOP}" + MAIN.replace("train()", spawn))
    command.chmod(0o755)
    path = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
    numbers, said = output(tmp_path, *RUN, "my-train", env={**os.environ, "PATH": path})
    assert numbers == unswapped and "29 on our kernel" in said and "nothing" not in said


@pytest.mark.parametrize("first", [True, *slow(False)], ids=["first", "after the imports"])
def test_install(tmp_path, unswapped, first):
    (tmp_path / "utils").mkdir()
    (tmp_path / "utils/loss_utils.py").write_text(OWN)
    install = "import splat_ssim; splat_ssim.install()\n"
    imports = "import torch\nfrom utils.loss_utils import ssim\n"
    start = install + BEFORE_TORCH + imports if first else imports + install
    numbers, said = output(tmp_path, sys.executable, "-c", start + LOOP + MAIN)
    assert numbers == unswapped and "swapped utils.loss_utils.ssim" in said


def test_with_no_ssim_of_its_own_the_baseline_is_the_convolutions(tmp_path, unswapped):
    (tmp_path / "train.py").write_text(
        "import torch\nfrom fused_ssim import fused_ssim as ssim" + LOOP + MAIN
    )
    numbers, said = output(tmp_path, *RUN, "--compare", "-m", "train")
    assert numbers == unswapped and "5 on the convolution baseline" in said and "speed-up" in said


@pytest.mark.parametrize(
    "loop",
    [
        "for _ in range(2): ssim(*torch.rand(2, 3, 20, 20, requires_grad=True)).backward()",
        *slow("for _ in range(200): pass"),
    ],
    ids=["training", "any other"],
)
def test_a_loop_above_the_scripts_last_ssim_is_not_traced_throughout(tmp_path, loop):
    evaluation = "def evaluate_ssim(a, b): return ssim(a, b)"
    script = f"import sys\n{OWN}{loop}\nassert not sys.gettrace()\n{evaluation}\n"
    (tmp_path / "train.py").write_text(script)
    output(tmp_path, *RUN, "train.py")


def test_a_run_that_swaps_nothing_says_so_and_what_to_do(tmp_path):
    said = output(tmp_path, *RUN, "-c", "import torch")[1]
    assert "nothing was swapped" in said and "photometric_loss" in said
    assert "'ssim' in its name, unless it is compiled, is defined within a function" in said


def test_a_trainer_that_dies_on_an_import_is_not_told_to_edit_its_loss(tmp_path):
    command = [*RUN, "-c", "import torch, a_rasteriser_that_is_not_built"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "ended before" in done.stderr
    assert "photometric_loss" not in done.stderr


def test_a_scripts_own_module_is_swapped_and_its_function_can_be_sent_to_a_worker(tmp_path):
    pytest.importorskip("cloudpickle")
    script = """
import cloudpickle, pickle
log = open("log.txt", "w")
class SSIM(torch.nn.Module):
    def forward(self, a, b):
        return similarity(a, b).mean()
x, y, criterion = torch.rand(1, 3, 20, 20), torch.rand(1, 3, 20, 20), SSIM()
for function in (criterion, criterion, ssim, ssim):
    function(x, y)
print(ssim(x, y).item(), pickle.loads(cloudpickle.dumps(ssim))(x, y).item())
"""
    (tmp_path / "train.py").write_text(OWN + script)
    (ours, copied), said = output(tmp_path, *RUN, "train.py")
    assert ours == pytest.approx(copied, abs=1e-5) and "swapped __main__.SSIM.forward" in said


def test_a_command_is_found_in_the_environments_scripts_folder(tmp_path, monkeypatch):
    """On Windows that is not Python's own folder."""
    (tmp_path / "ns-train").touch(0o755)
    monkeypatch.setattr(run.sysconfig, "get_path", {"scripts": str(tmp_path)}.get)
    assert run._command("ns-train", "splatfacto") == [str(tmp_path / "ns-train"), "splatfacto"]


SCRIPT = """
import signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print(sys.argv[1:], sys.flags.optimize, getattr(sys, "customised", False), flush=True)
time.sleep(60)
"""


def test_arguments_signals_and_the_exit_code_are_the_scripts(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.customised = True")
    command = [*RUN, str(tmp_path / "train.py"), "--help", "a b", "--compare"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        line = process.stdout.readline()
        process.send_signal(signal.SIGTERM)
    assert line == "['--help', 'a b', '--compare'] 0 True\n" and process.returncode == 7


@pytest.mark.parametrize(
    "arguments, words",
    [
        ("no-such-command", "neither a script"),
        ("--logdir x a.py", "pass both"),
        ("--logdir", "folder"),
    ],
)
def test_wrong_commands(arguments, words, capsys):
    assert main(["run", *arguments.split()]) == 1 and words in capsys.readouterr().err


def test_a_mistyped_flag_gets_our_usage(capsys):
    assert main(["run", "--compar", "train.py"]) == 1
    assert "usage: splat-ssim run [--compare]" in capsys.readouterr().err
