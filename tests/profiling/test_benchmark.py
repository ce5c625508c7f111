"""`splat-ssim benchmark`."""

import importlib.util
import json
import sys
import time

import pytest
import torch
from PIL import Image

from splat_ssim import _torch_versions, flags, ssim
from splat_ssim.backends.cuda.one_pass import OnePassPlan
from splat_ssim.backends.cuda.saved_maps import SavedMapsPlan
from splat_ssim.cli import main
from splat_ssim.compat import fused_ssim as compat_fused_ssim
from splat_ssim.profiling import benchmark, contenders, meters, outputs, plot, timing
from splat_ssim.profiling.machine import Machine
from tests.conftest import shared_host_gpu
from tests.marks import slow

EVERYONE = list(flags.CONTENDERS.values())
CPU = torch.device("cpu")


def test_benchmark_leaves_out_slow_peers_without_running_them_whole(monkeypatch):
    sizes = []

    def peer(x, y):
        sizes.append(x.shape[2:])
        return ssim(x, y)

    entrants = [contenders.Contender("slow", peer, ssim)]
    monkeypatch.setattr(timing, "contenders", lambda *_: (entrants, {}))
    case = timing.Case("value", 1, 200, 600, "planar")
    (result,) = timing.time_cases([case], EVERYONE, CPU, 1, 0, 0)[case]
    assert "--slowest" in result.note and result.median is None
    assert sizes and (600, 200) not in sizes


@pytest.mark.parametrize("frame_analytics", ["left out", *slow("compiled")])
def test_benchmark_checks_before_it_times(tmp_path, monkeypatch, capsys, frame_analytics):
    if frame_analytics == "left out":  # it builds its own kernel, which takes a minute
        monkeypatch.setitem(sys.modules, "frame_analytics", None)
    peers = contenders._peers
    wrong = {
        "wrong border": contenders.Peer("pytorch_msssim", "same", lambda m, x, y: m.ssim(x, y, 1.0))
    }
    absent = {"absent": contenders.Peer("no_such_module", "same", None)}
    monkeypatch.setattr(contenders, "_peers", lambda *a: {**peers(*a), **wrong, **absent})
    everyone = {name: name for name in [*EVERYONE, *wrong, *absent]}
    monkeypatch.setattr(benchmark, "CONTENDERS", everyone)
    monkeypatch.setattr(flags, "CONTENDERS", everyone)
    monkeypatch.setattr(_torch_versions, "compile_anew", lambda function: function)  # It is slow.
    options = (
        "--device cpu --sizes 176x180 --layouts channels-last --tasks step --rounds 2 --slowest 99"
    )
    assert main(["benchmark", *options.split(), "--out", str(tmp_path)]) == 0
    (case,) = json.loads((tmp_path / "benchmark.json").read_text())["cases"]
    results = {result["name"]: result for result in case["results"]}
    assert (
        results["wrong border"]["note"].startswith("disagrees")
        and not results["wrong border"]["samples"]
    )
    assert results["splat_ssim"]["peak_mb"] == pytest.approx(176 * 180 * 3 * 4 / 1e6, rel=0.01)
    assert results["absent"]["note"] == "not installed"
    names = "dense conv", "separable", "kornia", "torchmetrics", "pytorch-msssim"
    if sys.version_info < (3, 8):  # its last torchmetrics has another border, and is not timed
        names = tuple(name for name in names if name != "torchmetrics")
    timed = [results[name]["median"] for name in names if results[name]["note"] != "not installed"]
    fastest = results[case["fastest_peer"]]["median"]
    assert fastest <= min(timed) and case["speedup"] == fastest / results["splat_ssim"]["median"]
    if importlib.util.find_spec("matplotlib"):
        assert Image.open(tmp_path / "benchmark.png").width > 400
    assert bool(list(tmp_path.glob("events*"))) == bool(importlib.util.find_spec("tensorboard"))
    assert (tmp_path / "benchmark.md").read_text().strip() in capsys.readouterr().out


class Card:
    """Stands in for torch.cuda's clock. Each mark is 2 µs after the one before."""

    def __init__(self, monkeypatch):
        self.calls, self.now, self.is_held = [], 0.0, False
        card = self

        class Event:
            def __init__(self, enable_timing):
                self.synchronize = card.synchronize

            def record(self, stream):
                self.at = card.now = card.now + 0.002

            def query(self):
                return not card.is_held

            def elapsed_time(self, end):
                return end.at - self.at

        names = {"Event": Event, "_sleep": self.hold, "synchronize": self.synchronize}
        for name, value in {**names, "current_stream": lambda device: None}.items():
            monkeypatch.setattr(torch.cuda, name, value)
        monkeypatch.setattr(meters, "_flush_cache", lambda device: self.calls.append("flush"))

    def hold(self, cycles):
        self.is_held = True

    def synchronize(self, device=None):
        self.is_held = False


def test_on_a_gpu_the_cache_is_flushed_and_kernels_are_timed_apart_from_python(monkeypatch):
    card, cuda = Card(monkeypatch), torch.device("cuda", 0)
    timing = meters.time_call(lambda: card.calls.append("work") or time.sleep(0.003), cuda)
    assert card.calls == ["flush", "work"] and timing.total == pytest.approx(0.002)
    assert timing.host >= 3 and not timing.waits

    held = []
    waiting = meters.time_call(lambda: held.append(card.is_held) or card.synchronize(), cuda)
    assert waiting.waits and held == [True, False]  # Only the second call's time is its own.


def test_the_gpus_table_has_the_gpus_time_and_the_hosts_side_by_side(monkeypatch):
    times = iter([(0.002, 0.1, False), (0.004, 0.1, False), *[(0.01, 0.05, True)] * 3])
    monkeypatch.setattr(timing, "time_call", lambda *_: meters.Timing(*next(times)))
    monkeypatch.setattr(timing, "_seconds_for_a_call", lambda *_: 0)
    case, machine = timing.Case("step", 1, 50, 40, "planar"), Machine("a card", 4e13, 9e11, True)
    with shared_host_gpu().active() as gpu:
        gpu.take_launches()
        results = timing.time_cases([case], ["dense conv"], CPU, 1, 0, 9)[case]
        assert {b"ssim_one_pass", b"ssim_backward"} <= {each.name for each in gpu.take_launches()}

    text = outputs.table(case, results, machine)
    titles, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if "|" in line
    )
    wanted = [titles.index(each) for each in ("GPU / ours", "host / ours", "GB/s")]
    assert {row[0]: [row[index] for index in wanted] for row in rows} == {
        "splat_ssim": ["1.00", "1.00", "36"],  # 6,000 elements in 2 µs
        "splat_ssim, saved maps": ["2.00", "1.00", "66"],
        "dense conv": ["5.00", "0.50", ""],
    }
    assert "on the GPU, 5.0x" in text and "on the host 0.5x" in text
    assert "idle stretches: dense conv." in text


@pytest.mark.parametrize(
    "plan, method", [(OnePassPlan, "finish"), (SavedMapsPlan, "backward")], ids=["one", "saved"]
)
def test_a_kernel_that_is_wrong_only_at_the_larger_size_ends_the_run(
    monkeypatch, tmp_path, capsys, plan, method
):
    right = getattr(plan, method)

    def wrong_if_tall(self, *arguments, **keywords):
        return right(self, *arguments, **keywords) * (1.01 if self.shape[2] > 40 else 1)

    monkeypatch.setattr(plan, method, wrong_if_tall)
    monkeypatch.setattr(benchmark, "measure_machine", lambda _: Machine("host", 1e9, 1e9, False))
    options = "--device cpu --tasks step --sizes 20x20 20x50 --layouts planar --rounds 1"
    with shared_host_gpu().active():
        assert main(["benchmark", *options.split(), "--contenders", "--out", str(tmp_path)]) == 1
    said = capsys.readouterr().err
    assert "20x50" in said and "differs from float64" in said
    assert ("saved maps" in said) == (plan is SavedMapsPlan)
    (kept,) = json.loads((tmp_path / "benchmark.json").read_text())["cases"]
    assert kept["height"] == 20 and len(kept["results"]) == 2


def test_a_peer_is_also_shown_on_the_layout_that_suits_it(monkeypatch):
    def time_call(work, device):
        return meters.Timing(1.0 if work.args[1].is_contiguous() else 5.0)

    entrants = [contenders.Contender(name, ssim, ssim) for name in ("splat_ssim", "peer")]
    monkeypatch.setattr(timing, "contenders", lambda *_: (entrants, {}))
    monkeypatch.setattr(timing, "time_call", time_call)
    monkeypatch.setattr(timing, "_seconds_for_a_call", lambda *_: 0)
    case = timing.Case("value", 1, 20, 20, "channels-last")
    results = timing.time_cases([case], EVERYONE, CPU, 1, 0, 9)[case]
    assert outputs.lead(results) == ("peer, planar", 0.2)


@pytest.mark.parametrize("is_the_fork", [False, True])
def test_fastforks_function_takes_part_on_a_gpu_if_it_is_installed(monkeypatch, is_the_fork):
    on_a_gpu = contenders._peers(torch.device("cuda"), "step")
    name = "fastforks fused_l1_ssim"
    monkeypatch.setattr(contenders, "_peers", lambda *_: {name: on_a_gpu[name]})
    monkeypatch.setitem(sys.modules, "fused_ssim", compat_fused_ssim if is_the_fork else sys)
    case = timing.Case("step", 1, 30, 20, "mixed")
    x, y = timing.images(case, torch.device("cpu"))
    assert x.is_contiguous() and y.stride(1) == 1
    found, absent = contenders.contenders("step", x, [name])
    if is_the_fork:
        assert found[-1].name == name and not timing._admit_peer(found[-1], case, x, y, 99).note
    else:
        assert absent[name] == "not in the installed fused_ssim"


def test_the_plot_has_one_bar_for_each_contender():
    planar, last, _ = (timing.Case("step", 1, 20, 20, layout) for layout in flags.LAYOUTS)
    ours, masked = "splat_ssim", "splat_ssim, masked"
    times = {
        planar: {ours: 1, masked: 3, "peer": 9, "peer, channels-last": 7, "absent": None},
        last: {ours: 2, masked: 2.5, "peer": 7},
        last._replace(task="value"): {ours: 0.5},
    }
    timings = {case: [timing.Result(*each) for each in times[case].items()] for case in times}
    assert plot.best_medians(timings, planar) == {ours: 1, "peer": 7}


def test_where_we_have_no_kernel_the_torch_backend_is_timed():
    """As on XPU."""
    assert contenders.our_backend(torch.device("meta")) == "torch"
    assert contenders.our_backend(torch.device("cpu")) == "fused"


def test_a_peer_that_only_tf32_puts_off_is_timed_and_timed_with_it():
    with_tf32 = []

    def peer(x, y):
        with_tf32.append(torch.backends.cudnn.allow_tf32)
        return ssim(x, y) + 0.01 * with_tf32[-1]

    case = timing.Case("value", 1, 20, 20, "planar")
    images = timing.images(case, torch.device("cpu"))
    result = timing._admit_peer(contenders.Contender("peer", peer, ssim), case, *images, slowest=99)
    assert not result.note and with_tf32[-2:] == [True, False] and torch.backends.cudnn.allow_tf32


@pytest.mark.toolchain
def test_the_flush_writes_nothing_that_the_timed_work_would_have_to_write_back(monkeypatch):
    from devtools.kernel_costs import TorchWork

    monkeypatch.setattr(meters, "FLUSH_BYTES", 1024)
    with TorchWork() as work:
        meters._flush_cache(torch.device("cpu"))
    assert work.names == ["aten::max"]


@pytest.mark.parametrize("dtype", ["float16", "bfloat16/uint8"])
def test_small_views_and_other_dtypes_are_checked_and_timed(dtype):
    case = timing.Case("step", 2, 40, 11, "mixed", dtype)
    results = timing.time_cases([case], ["separable"], CPU, 2, 1, 99)[case]
    assert {result.name for result in results if result.median} >= {"splat_ssim", "separable"}
    assert [image.dtype for image in timing.images(case, CPU)] == list(case.dtypes)


def test_only_ms_ssim_needs_176_pixels_a_side(capsys):
    assert main(["benchmark", "--sizes", "128x128", "--tasks", "value", "ms-ssim"]) == 1
    assert "sides of 176 or more" in capsys.readouterr().err


@pytest.mark.parametrize(
    "peers_quartiles, waiting_share, wanted",
    [((19, 21), 0, "quartiles 17.27-23.33"), ((12, 40), 0, "scatters"), ((19, 21), 0.5, "busy")],
)
def test_the_lead_has_a_spread_and_is_doubted_if_need_be(peers_quartiles, waiting_share, wanted):
    ours = timing.Result("splat_ssim", 1.0, (0.9, 1.1), 9, 1.0, waiting_share=waiting_share)
    peer = timing.Result("peer", 20.0, peers_quartiles, 9, 1.0)
    case, machine = timing.Case("step", 1, 20, 20, "planar"), Machine("", 1e9, 1e9, False)
    table = outputs.table(case, [ours, peer], machine)
    assert wanted in table and ("Do not trust" in table) == (wanted in ("scatters", "busy"))
