"""The training loop of every neural model: seeded by step, so that it resumes exactly."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn

from tonek2.errors import InputError
from tonek2.io.stored import load_arrays, reporting_damage, save_arrays
from tonek2.models.encoder import load_module, module_arrays
from tonek2.models.pretrained import torch_device
from tonek2.models.quantised import bfloat16_if_fast

_REPORT_SECONDS = 60
_MIN_STEPS_AN_EPOCH = 15  # a tiny corpus needs more passes than a real one
_WARM_UP = 0.05  # of the steps
_DECAY = 0.8  # of the steps
_MAX_GRADIENT = 2.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Schedule:
    """How long and where to train.

    Attributes:
        learning_rate: at its peak. It warms up, holds, and then falls in a line to 0.
        checkpoint: a file that is written once a minute, and resumed from if it is there.
    """

    epochs: float
    seed: int = 0
    device: str = "cpu"
    learning_rate: float = 3e-3
    checkpoint: Path | None = None

    def steps(self, batches_an_epoch: float) -> int:
        return round(self.epochs * max(_MIN_STEPS_AN_EPOCH, batches_an_epoch))


def fit(
    model: nn.Module,
    loss: Callable[[np.random.Generator], torch.Tensor],
    steps: int,
    schedule: Schedule,
) -> None:
    """Minimise `loss`, which draws its own batch. The model ends on the CPU, ready to evaluate."""
    device = torch_device(schedule.device)
    model.to(device)
    matrices = [p for p in model.parameters() if p.ndim > 1]
    vectors = [p for p in model.parameters() if p.ndim <= 1]
    optimiser = torch.optim.AdamW(
        [{"params": matrices, "weight_decay": 0.1}, {"params": vectors, "weight_decay": 0.0}],
        betas=(0.9, 0.98),
    )
    first = _resume(model, optimiser, schedule.checkpoint, steps)
    model.train()
    losses = []
    reported = time.monotonic()
    for step in range(first, steps):
        torch.manual_seed(schedule.seed * 1_000_003 + step)
        rate = min((step + 1) / (_WARM_UP * steps), 1.0, (1 - step / steps) / _DECAY)
        for group in optimiser.param_groups:
            group["lr"] = schedule.learning_rate * rate
        with bfloat16_if_fast(device):
            value = loss(np.random.default_rng([schedule.seed, step]))
        optimiser.zero_grad(set_to_none=True)
        value.backward()
        gradient = nn.utils.clip_grad_norm_(model.parameters(), _MAX_GRADIENT)
        if math.isfinite(gradient) and math.isfinite(value.item()):  # a batch may have no label
            optimiser.step()
            losses.append(value.item())
        finished = step + 1 == steps and schedule.checkpoint
        if finished or time.monotonic() - reported > _REPORT_SECONDS:
            logger.info("step %d of %d: loss %.3f", step + 1, steps, np.mean(losses or math.nan))
            _save(model, optimiser, schedule.checkpoint, step + 1, steps)
            losses = []
            reported = time.monotonic()
    model.cpu().eval()


def _save(
    model: nn.Module, optimiser: torch.optim.Optimizer, path: Path | None, step: int, steps: int
) -> None:
    """Arrays are named ``model/NAME``, or ``INDEX/NAME`` for the optimiser's state of a weight."""
    if not path:
        return
    arrays = {f"model/{name}": value for name, value in module_arrays(model, compact=False).items()}
    for index, state in optimiser.state_dict()["state"].items():
        for name, value in state.items():
            arrays[f"{index}/{name}"] = value.cpu().contiguous().numpy()
    save_arrays(path, "checkpoint", {"step": step, "steps": steps}, arrays)


def _resume(
    model: nn.Module, optimiser: torch.optim.Optimizer, path: Path | None, steps: int
) -> int:
    """Load the checkpoint if there is one, and return the number of steps that are done."""
    if not (path and path.exists()):
        return 0
    settings, arrays = load_arrays(path, "checkpoint")
    with reporting_damage(path):
        if settings["steps"] != steps:
            raise InputError(
                f"{path} is the checkpoint of a different run; delete it to start afresh"
            )
        groups: dict[str, dict[str, np.ndarray]] = {}
        for key, value in arrays.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        load_module(model, groups.pop("model"))
        state = {
            int(index): {name: torch.tensor(value) for name, value in members.items()}
            for index, members in groups.items()
        }
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    logger.info("resuming from step %d of %s", settings["step"], path)
    return settings["step"]
