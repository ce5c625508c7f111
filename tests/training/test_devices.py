"""The trainer on stand-ins for machines with a GPU."""

import subprocess
import sys
from unittest import mock

import pytest
import torch

from splat_ssim import flags
from splat_ssim.support.errors import UserError
from splat_ssim.training import distributed, main, renderer
from splat_ssim.training.data.targets import View
from splat_ssim.training.losses import TrainingLoss
from splat_ssim.training.upload import Uploader


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(renderer, "_is_prebuilt", bool)
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: None)


def test_with_no_nvcc_it_trains_on_the_cpu_and_says_why(gpu, monkeypatch, caplog):
    monkeypatch.setattr(renderer, "_has_nvcc", bool)
    assert renderer.choose_device("auto").type == "cpu" and "nvcc" in caplog.text


def test_on_rocm_it_names_amds_gsplat_and_not_the_cuda_toolkit(gpu, monkeypatch, caplog):
    monkeypatch.setattr(torch.version, "hip", "7.0.51831")
    monkeypatch.setattr(renderer, "_find_nvcc", lambda: "/usr/bin/nvcc")
    assert renderer.choose_device("auto").type == "cpu"
    with pytest.raises(UserError) as refused:
        renderer.load_renderer(renderer.choose_device("cuda"))
    for said in (caplog.text, str(refused.value)):
        assert "amd_gsplat" in said and "CUDA toolkit" not in said
    monkeypatch.setattr(renderer, "_is_prebuilt", lambda: True)
    assert renderer.choose_device("auto").type == "cuda"


def test_with_nvcc_it_announces_the_compilation(gpu, monkeypatch, caplog):
    monkeypatch.setattr(renderer, "_has_nvcc", lambda: True)
    monkeypatch.setattr(renderer.importlib, "import_module", lambda _: type("M", (), {"_C": 1}))
    renderer.load_renderer(renderer.choose_device("auto"))
    assert "some minutes" in caplog.text


@pytest.fixture
def failing_build(gpu, monkeypatch):
    failure = RuntimeError(
        "Error building extension\n[1/9] nvcc\nnvcc fatal : 'c++20' is not defined"
    )
    monkeypatch.setattr(renderer, "_has_nvcc", lambda: True)
    monkeypatch.setattr(renderer, "_nvcc_version", lambda: "11.8")
    monkeypatch.setattr(renderer, "importlib", mock.Mock(**{"import_module.side_effect": failure}))
    monkeypatch.setattr(main, "_train", lambda config, saved, group: group.device.type)


def test_a_failed_gsplat_build_names_the_versions_and_the_cure(failing_build):
    with pytest.raises(
        UserError, match=r"nvcc 11\.8 for torch 2.*'c\+\+20'.*CUDA_HOME.*--device cpu"
    ):
        main.main(flags.train(["--device", "cuda"]))


def test_after_a_failed_gsplat_build_auto_goes_on_with_the_cpu(failing_build, caplog):
    assert main.main(flags.train([])) == "cpu" and "could not build" in caplog.text


@pytest.mark.slow
def test_a_gsplat_that_compiles_at_import_does_so_only_in_its_ranks_turn(tmp_path):
    for folder in ("gsplat", "gsplat/cuda"):
        (tmp_path / folder).mkdir()
    (tmp_path / "gsplat/__init__.py").write_text("from .cuda._backend import _C")
    (tmp_path / "gsplat/cuda/_backend.py").write_text("raise SystemExit('it compiles')")
    program = """if 1:
        from splat_ssim.training import gsplat_import, main, renderer
        renderer._is_prebuilt()
        assert gsplat_import.import_gsplat()._C is None  # as training on a CPU does
        print("so far so good", flush=True)
        renderer.load_renderer(renderer.torch.device("cuda"))"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "so far so good\n" and done.stderr.endswith("it compiles\n")


def test_a_rank_that_fails_alone_enters_no_collective(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    dist = mock.Mock(**{"get_rank.return_value": 1})
    monkeypatch.setattr(distributed, "dist", dist)
    monkeypatch.setattr(distributed.ProcessGroup, "one_at_a_time", lambda *_: None)
    monkeypatch.setattr(main, "_train", mock.Mock(side_effect=[RuntimeError("out of memory"), 0]))
    with pytest.raises(UserError, match="out of memory"):
        main.main(flags.train(["--device", "cpu"]))
    dist.destroy_process_group.assert_not_called()
    assert main.main(flags.train(["--device", "cpu"])) == 0
    dist.destroy_process_group.assert_called_once()


def test_an_old_driver_is_named(old_driver, caplog):
    assert renderer.choose_device("auto").type == "cpu" and "580 or later" in caplog.text
    with pytest.raises(UserError, match="too old"):
        renderer.choose_device("cuda")


def test_a_device_with_no_kernel_trains_on_the_torch_backend():
    """As MPS does."""
    loss, image = TrainingLoss("fused", 0.2), torch.empty(1, 20, 20, 3, device="meta")
    assert loss(image, image, None)[0].shape == () and loss.ran == "torch"


def test_without_nccl_gpus_talk_over_gloo(monkeypatch):
    """As on Windows."""
    monkeypatch.setenv("WORLD_SIZE", "2")
    dist = mock.Mock(**{"is_nccl_available.return_value": False})
    monkeypatch.setattr(distributed, "dist", dist)
    distributed.ProcessGroup(torch.device("cuda", 0))
    assert dist.init_process_group.call_args.args == ("gloo",)


def test_a_view_goes_up_pinned_on_a_side_stream_that_the_step_waits_for(monkeypatch):
    cuda, pixels, device = mock.MagicMock(), mock.Mock(), torch.device("cuda", 0)
    monkeypatch.setattr(torch, "cuda", cuda)
    uploader = Uploader(device)
    view, _ = uploader.finish(
        *uploader.start(View("a", pixels, None, mock.Mock(), mock.Mock()), None)
    )
    cuda.stream.assert_called_once_with(cuda.Stream.return_value)
    pixels.pin_memory().to.assert_called_once_with(device, non_blocking=True)
    cuda.current_stream().wait_stream.assert_called_once_with(cuda.Stream.return_value)
    view.pixels.record_stream.assert_called_once_with(cuda.current_stream())


def test_a_missing_gpu_index_is_not_blamed_on_the_build_of_torch(gpu):
    with pytest.raises(UserError, match="cuda:3: the last GPU that torch sees is cuda:0$"):
        renderer.choose_device("cuda:3")
