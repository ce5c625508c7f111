"""`splat-ssim train`: from the flags to the results, stopping safely when told to."""

import argparse
import contextlib
import dataclasses
import errno
import logging
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2

from ..support.errors import UserError
from ..support.folders import fresh_folder
from ..support.shell import quoted
from . import migration, overwrite, results, resuming
from .config import Config
from .data.capture import Capture
from .distributed import ProcessGroup
from .renderer import choose_device, load_renderer
from .reporter import Reporter
from .scene import read_scene
from .trainer import Trainer


def _settings(flags: argparse.Namespace) -> tuple[Config, dict[str, Any] | None]:
    """The flags, and for --resume the checkpoint, whose settings replace the defaults."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    config = Config(**given)
    config.check()
    if not config.resume:
        return config, None

    def with_settings_of(saved: dict[str, Any]) -> Config:
        return dataclasses.replace(results.config_of(saved), **given)

    folder = config.out or resuming.latest_run(config, with_settings_of)
    saved = results.load_checkpoint(folder)
    return dataclasses.replace(with_settings_of(saved), out=folder), saved


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C, SIGTERM and a closed terminal, so that the step can end and be saved."""
    received = [0]
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)  # Windows has none, and under nohup the run must go on.
    before = [signal.signal(n, lambda number, _: received.append(number)) for n in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _loop(trainer: Trainer, reporter: Reporter | None, received: list[int]) -> int:
    """Trains to the end, or until a signal, whose number it returns."""
    while trainer.step < trainer.steps:
        if reporter:
            reporter.before_step()
        start = time.perf_counter()
        terms, interrupt = trainer.advance(received[-1])
        trainer.seconds += time.perf_counter() - start
        if reporter:
            reporter.after_step(terms)
        if interrupt:
            return interrupt
    return 0


def _run_main_rank(trainer: Trainer, folder: Path, received: list[int]) -> int:
    if trainer.step == 0:  # This comes first, so that its failure leaves the folder unused.
        results.save_checkpoint(folder, trainer.state())
    with contextlib.closing(Reporter(trainer, folder)) as reporter:
        try:
            interrupt = _loop(trainer, reporter, received)
            reporter.save_with_splats() if interrupt else reporter.finish()
        except FloatingPointError as error:
            kept = f"{folder / results.CHECKPOINT} keeps step {reporter.saved_step}"
            raise UserError(f"{error}. Stopped; {kept}") from None
        except UserError:  # a streamed photo that is damaged: the steps so far are good
            reporter.save()
            raise
    if interrupt:
        how = f"--resume --out {quoted(folder)}"
        with contextlib.suppress(OSError):  # The terminal may have closed.
            print(f"Saved step {trainer.step} and its splats.ply. Continue with {how}", flush=True)
    return interrupt


def _claim_folder(config: Config, capture: Capture) -> Path:
    """The run's folder: --out, or a new one that is named after the scene."""
    if config.out is None:
        return fresh_folder(config.place.name or "scene")
    if config.resume or config.overwrite:
        overwrite.take_over(config.out, capture, config.profile, keep_run=config.resume)
    else:
        overwrite.check_unused(config.out)
        results.remove_drafts(config.out)
    config.out.mkdir(parents=True, exist_ok=True)
    return config.out


@contextlib.contextmanager
def _named_shortages() -> Iterator[None]:
    """Memory and disk run out in many libraries' own ways."""
    before = threading.excepthook

    def unless_disk_is_full(failure: Any) -> None:  # TensorBoard's thread; the next write says it
        if getattr(failure.exc_value, "errno", None) != errno.ENOSPC:
            before(failure)

    threading.excepthook = unless_disk_is_full
    try:
        yield
    except (MemoryError, RuntimeError, cv2.error) as error:
        if not (
            isinstance(error, MemoryError)
            or re.search("out of memory|allocate|bad_alloc", str(error))
        ):
            raise
        raise UserError(
            "out of memory; pass --downscale 2 or more for smaller photos, --max-gaussians for "
            "fewer Gaussians, or a smaller --cache-gb "
            f"({str(error).strip().partition(chr(10))[0][:200]})"
        ) from None
    finally:
        threading.excepthook = before


def _train(config: Config, saved: dict[str, Any] | None, group: ProcessGroup) -> int:
    if config.out and not (saved or config.overwrite):
        overwrite.check_unused(config.out)  # This is before the photos load, which may take long.
    capture = read_scene(config, saved)
    trainer = Trainer(config, capture, group, saved and migration.with_extent(saved, capture))
    capture = trainer.capture
    folder = group.broadcast_from_main(lambda: _claim_folder(config, capture))
    with _deferred_signals() as received:
        interrupt = 0
        if group.is_main:
            streamed = (
                f" ({trainer.views.streamed} stream from disk)" if trainer.views.streamed else ""
            )
            print(
                f"{capture.source}: {len(capture.train)} photos to train on{streamed}, "
                f"{len(capture.test)} held out, {len(trainer.gaussians):,} Gaussians. "
                f"Training on {group.device} into {folder}",
                flush=True,
            )
            interrupt = _run_main_rank(trainer, folder, received)
        else:
            with contextlib.suppress(FloatingPointError):  # rank 0 meets it too, and reports it
                _loop(trainer, None, received)
    return 128 + interrupt if interrupt else 0


def _load_renderer(config: Config, group: ProcessGroup) -> None:
    """Under --device auto, a GPU renderer that does not load moves all the ranks to the CPU."""
    try:
        group.one_at_a_time(lambda: load_renderer(group.device))
    except UserError as error:
        if config.device != "auto":
            raise UserError(f"{error}. --device cpu trains without it") from None
        logging.getLogger(__name__).warning("training on the CPU, because %s", error)
        group.device = choose_device("cpu")


def main(flags: argparse.Namespace) -> int:
    is_main = os.environ.get("RANK", "0") == "0"
    logging.basicConfig(format="warning: %(message)s", level="WARNING" if is_main else "ERROR")
    config, saved = _settings(flags)
    group = ProcessGroup(choose_device(config.device))
    _load_renderer(config, group)
    with _named_shortages():
        status = _train(config, saved, group)
    group.close()  # a rank that fails exits without this, and torchrun then stops the others
    return status
