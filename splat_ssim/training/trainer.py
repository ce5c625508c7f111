"""One step of training, and the state that a checkpoint keeps."""

import logging
import math
import statistics
from typing import Any

import torch
from torch import Tensor
from torch.profiler import record_function

from . import geometry, resuming, schedule
from .config import FIXED_ON_RESUME, PATHS, Config
from .data.capture import Capture
from .data.targets import View
from .data.views import Views, default_budget
from .distributed import ProcessGroup
from .gaussians import Gaussians, from_points
from .identity import identity_of
from .losses import TrainingLoss
from .start import starting_points
from .upload import Inputs, Uploader

DEMO_STEPS, STEPS = 2000, 30_000
READ_AHEAD = 4  # steps, for photos that stream from disk
LOG_EVERY = 10  # steps
# Each checkpoint of a run hands these entries on to the next.
NEW_RUN: dict[str, Any] = {"reading": {}, "has_unmarked_renders": False}
log = logging.getLogger(__name__)


class Trainer:
    def __init__(
        self,
        config: Config,
        capture: Capture,
        group: ProcessGroup,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.config, self.group, self.device = config, group, group.device
        self.steps = config.steps or (STEPS if config.scene else DEMO_STEPS)
        self._inherited = {key: saved[key] for key in NEW_RUN} if saved else NEW_RUN
        self._identity = identity_of(capture)
        if saved:
            resuming.check_settings(saved, config, group.world_size)
            resuming.check_scene(saved, self._identity, capture.source)
        self.extent = geometry.Extent(**saved["extent"]) if saved else geometry.extent_of(capture)
        if any(self.extent.origin):
            log.warning(
                "the scene is far from the origin; splats.ply is relative to %s", self.extent.origin
            )
        self.capture = capture = geometry.recentred(capture, self.extent.origin)
        budget = default_budget() if config.cache_gb is None else config.cache_gb * 1e9
        self.views = Views(capture.train, budget * 7 / 8, progress=group.is_main)
        self.held_out = Views(
            capture.test, budget / 8 if group.is_main else 0, progress=group.is_main
        )
        self.loss = TrainingLoss(config.ssim, config.lambda_dssim, config.kernel)
        self.densifier = schedule.Densifier(
            self.steps, self.extent.scale, config.max_gaussians, config.seed
        )
        self.step = 0
        self.seconds = 0.0  # spent in training steps

        self._uploader = Uploader(self.device)
        self._ahead: tuple[int, Inputs] | None = None  # a step's inputs, on their way
        self._unread: list[Tensor] = []  # the latest steps' loss, L1 and SSIM

        self.views.check_trainable()
        if saved:
            tensors = saved["gaussians"]
        else:
            points = starting_points(capture, self.views, config.seed)
            tensors = from_points(points, self.extent.scale, config.seed)
        self.gaussians = Gaussians(tensors, self.device, self.extent.near, group.world_size)
        if saved:
            self._restore(saved)

    def _restore(self, saved: dict[str, Any]) -> None:
        self.step, self.seconds = saved["step"], saved["seconds"]
        for name, optimizer in self.gaussians.optimizers.items():
            # The settings are this process's own, so the run may move between torch versions.
            state = {0: saved["adam"][name]} if saved["adam"][name] else {}
            optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
        for name, tensor in saved["densifier"].items():
            self.densifier.state[name] = None if tensor is None else tensor.to(self.device)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only, for `torch.load(weights_only=True)`."""
        config, optimizers = self.config, self.gaussians.optimizers
        settings = {name: getattr(config, name) for name in FIXED_ON_RESUME}
        paths = {name: (path := getattr(config, name)) and str(path.resolve()) for name in PATHS}
        if self._unread:  # a stop between two readings
            self._check_losses([torch.stack(self._unread).tolist()], self.group.rank)
        return {
            "config": {**settings, **paths, "steps": self.steps},
            "extent": self.extent._asdict(),
            **self._inherited,
            **self._identity,
            "ranks": self.group.world_size,
            "step": self.step,
            "seconds": self.seconds,
            "gaussians": {name: p.detach() for name, p in self.gaussians.params.items()},
            "adam": {
                name: each.state_dict()["state"].get(0, {}) for name, each in optimizers.items()
            },
            "densifier": {name: self.densifier.state[name] for name in schedule.STATISTICS},
        }

    def background(self, draw: int | None = None) -> Tensor | None:
        """On the CPU; None is black. With no draw, the one for evaluation."""
        if self.config.background == "random" and draw is not None:
            return schedule.random_background(self.config.seed, draw)
        return torch.ones(3) if self.config.background == "white" else None

    def _index(self, step: int, rank: int) -> int:
        draw = step * self.group.world_size + rank
        return schedule.view_index(self.config.seed, draw, len(self.views))

    def _upload(self, step: int) -> Inputs:
        if self._ahead is None or self._ahead[0] != step:
            group = self.group
            if self.views.streamed:
                self.views.prefetch([self._index(step + i, group.rank) for i in range(READ_AHEAD)])
            view = self.views[self._index(step, group.rank)]
            background = self.background(step * group.world_size + group.rank)
            self._ahead = step, self._uploader.start(view, background)
        return self._ahead[1]

    def next_inputs(self) -> tuple[View, Tensor | None, int]:
        """The coming step's view, background and degree of harmonics."""
        view, background = self._uploader.finish(*self._upload(self.step))
        return view, background, schedule.sh_degree(self.step, self.steps)

    def compute_gradients(self) -> tuple[Tensor, dict[str, Any]]:
        """Puts the group's mean gradient on the parameters. Returns loss, L1, SSIM, and `info`."""
        with record_function("splat_ssim/data"):
            view, background, degree = self.next_inputs()
        with record_function("splat_ssim/render"):
            image, _, info = self.gaussians.render(view, background, degree)
            info["means2d"].retain_grad()
        with record_function("splat_ssim/loss"):
            loss, l1, ssim = self.loss(image, view.target(background), view.mask)
        with record_function("splat_ssim/backward"):
            loss.backward()
            self.group.average_gradients(self.gaussians.params.values())
        return torch.stack([loss.detach(), l1, ssim]), info

    def _check_losses(self, rows: list[list[list[float]]], first_rank: int = 0) -> None:
        """`rows` are by rank and then by unread step."""
        for offset, terms in enumerate(zip(*rows, strict=True)):
            step = self.step - len(self._unread) + offset
            for rank, (loss, *_) in enumerate(terms, start=first_rank):
                if not math.isfinite(loss):
                    name = self.views.names[self._index(step, rank)]
                    raise FloatingPointError(f"the loss is {loss} at step {step}, on view {name!r}")

    def _read_losses(self, interrupt: int) -> tuple[dict[str, float], int]:
        own = torch.stack([*self._unread, self._unread[0].new_full((3,), interrupt)])
        rows = self.group.all_gather(own[None]).tolist()
        interrupts = [row.pop()[0] for row in rows]
        self._check_losses(rows)
        self._unread.clear()
        means = [
            statistics.fmean(column) for column in zip(*(row[-1] for row in rows), strict=True)
        ]
        return dict(zip(("loss", "l1", "ssim"), means, strict=True)), int(max(interrupts))

    def advance(self, interrupt: int = 0) -> tuple[dict[str, float] | None, int]:
        """Takes a step. Only now and then does it wait for the GPU, to check and return the loss
        terms, and to return any rank's `interrupt`: all stop together."""
        step, (terms, info) = self.step, self.compute_gradients()
        with record_function("splat_ssim/optimizer"):
            self.gaussians.scale_means_rate(
                self.extent.scale * schedule.means_decay(step, self.steps)
            )
            for optimizer in self.gaussians.optimizers.values():
                optimizer.step()
                optimizer.zero_grad()
        self._unread.append(terms)
        self.step += 1
        is_due = self.step % LOG_EVERY == 0 or self.step % self.config.checkpoint_every == 0
        is_due |= self.step == self.steps or self.densifier.refines_at(step)
        is_due |= bool(interrupt) and self.group.world_size == 1
        result = self._read_losses(interrupt) if is_due else (None, 0)
        if self.densifier.is_active(step):
            with record_function("splat_ssim/densify"):
                self.densifier.after_step(self.gaussians, step, info, self.group)
        if not len(self.gaussians):
            raise FloatingPointError(
                f"every Gaussian was pruned by step {step}, as too faint or too large; the poses "
                "may not fit the photos or the points"
            )
        if self.step < self.steps:
            self._upload(self.step)
        return result
