"""The directory in which a training run keeps what it would need to resume."""

import logging
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

import tonek2
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.stored import load_arrays
from tonek2.nn.journal import digest
from tonek2.nn.training_cache import INDEX, open_cache

Step = Literal["alignments", "augmented", "frames", "checkpoint"]

logger = logging.getLogger(__name__)


class WorkDirectory:
    """``OUT.work``, beside the model. It comes to be only when a step writes to it."""

    def __init__(self, out: PathLike) -> None:
        self.root = Path(f"{out}.work")

    def path(self, step: Step, inputs: Iterable[object]) -> Path:
        """Where `step` keeps its result for these inputs.

        Results for any others are deleted, and so is a damaged one, for the step to make again.
        """
        path = self.root / f"{step}-{digest([tonek2.__version__, *inputs])}"
        self._delete(step, but=path)
        try:
            _check(step, path)
        except InputError as error:
            logger.warning("%s; making it again", error)
            self._delete(step)
        return path

    def remove(self) -> None:
        """Delete what the steps wrote, and the directory unless something else is in it."""
        for step in get_args(Step):
            self._delete(step)
        with suppress(OSError):
            self.root.rmdir()

    def _delete(self, step: Step, but: Path | None = None) -> None:
        hexadecimal = "[0-9a-f]" * len(digest([]))
        for path in self.root.glob(f"*{step}-{hexadecimal}"):  # with any half-written checkpoint
            if path != but:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _check(step: Step, path: Path) -> None:
    """Raise InputError if the step's result is damaged. A journal mends itself."""
    if step == "checkpoint" and path.exists():
        load_arrays(path, "checkpoint")
    if step == "augmented" and (path / INDEX).exists():
        open_cache(path)
