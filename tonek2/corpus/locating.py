"""Finding what the relative paths in a data directory or a manifest mean."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path

from tonek2.io.audio_sources import file_of, is_file


class Locator:
    """Kaldi and lhotse resolve paths from where they run. Failing that, look from the data up."""

    def __init__(self, data_directory: Path) -> None:
        directory = data_directory.absolute()
        # Two levels up is the recipe, for data/train and for data/manifests.
        self._roots = [Path.cwd(), directory, *directory.parents[:2]]

    def absolute(self, source: str) -> str:
        """`source` is a path or ``archive:offset``. Workers on a cluster start elsewhere."""
        source = os.path.expanduser(source)  # noqa: PTH111 (Path's raises for an unknown user)
        if Path(source).is_absolute():
            return source
        candidates = [str(root / source) for root in self._roots]
        found = (path for path in candidates if os.path.exists(file_of(path)))  # noqa: PTH110
        return next(found, candidates[0])

    def working_directory(self, commands: Iterable[str]) -> str:
        """Where to run the commands: the place from which the first finds most of its files."""
        try:
            words = shlex.split(next(iter(commands), ""))
        except ValueError:  # the shell will say what is wrong with its quotes
            words = []
        return str(max(self._roots, key=lambda root: sum(is_file(root / word) for word in words)))
