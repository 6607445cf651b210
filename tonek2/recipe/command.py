"""A stage's command line: what it reads, where it writes, and starting it."""

import ctypes
import signal
import subprocess
import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tonek2.errors import InputError
from tonek2.recipe.digests import Digests, digest, files_behind, visible_files

_WHERE_IT_RUNS = ("--nj", "--scheduler", "--device")  # changing these redoes no work
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


@dataclass(frozen=True)
class StageCommand:
    """The command writes at its ``--out``, or else anywhere in its stage's `directory`.

    Any other word that looks like a path, and is one, is an input.
    """

    words: Sequence[str]
    directory: Path

    @property
    def key(self) -> str:
        """Tells it from the other commands of its stage, whatever its options are."""
        is_ours = self.words[0] == "tonek2" and len(self.words) > 1
        name = self.words[1] if is_ours else Path(self.words[0]).name
        return f"{name} {self.out.relative_to(self.directory)}"

    @cached_property
    def out(self) -> Path:
        named = [value for flag, value in self._flagged if flag == "--out"]
        out = Path(named[-1]).absolute() if named else self.directory
        if not out.is_relative_to(self.directory):
            raise InputError(f"--out {out} is not in its stage's directory, {self.directory}")
        return out

    @cached_property
    def significant(self) -> list[str]:
        """The words that decide what the command makes."""
        ignored = ("--out", *_WHERE_IT_RUNS)
        return [word for flag, word in self._flagged if word not in ignored and flag not in ignored]

    @cached_property
    def inputs(self) -> dict[str, list[Path]]:
        """For each word that is an input, the files that it stands for."""
        inputs = {}
        for word in self.significant:
            path = Path(word).absolute()
            if _is_input(word):
                inputs[word] = visible_files(path, self.directory.parent) + files_behind(path)
        return inputs

    def fingerprint(self, digests: Digests) -> list[str]:
        """`significant`, with a digest of each input's content in place of its name."""
        return [
            self._content(word, digests) if word in self.inputs else word
            for word in self.significant
        ]

    def execute(self) -> int:
        """Run it to its end, and return its exit status. Python means this very interpreter."""
        program, *arguments = self.words
        if program == "tonek2":
            return run_child([sys.executable, "-m", "tonek2", *arguments])
        if program.endswith(".py"):
            return run_child([sys.executable, program, *arguments])
        return run_child(self.words)

    @property
    def _flagged(self) -> list[tuple[str, str]]:
        """(the word before, the word), with ``--flag=value`` as two words."""
        words = [
            part
            for word in self.words
            for part in (word.split("=", 1) if word.startswith("--") else [word])
        ]
        return list(zip(["", *words], words, strict=False))

    def _content(self, word: str, digests: Digests) -> str:
        path = Path(word).absolute()
        files = self.inputs[word]
        if path.is_file():
            return digests.of(*files)
        if not path.is_dir():  # a pipe, which only the command may read
            return uuid.uuid4().hex
        # A corpus's place counts too, as the manifests made from it will point there.
        is_outside = not path.is_relative_to(self.directory.parent)
        place = str(path.resolve()) if is_outside else ""
        return digest([place, [str(file.relative_to(path)) for file in files], digests.of(*files)])


def run_child(words: Sequence[str], environment: dict[str, str] | None = None) -> int:
    """Run a process that cannot outlive this one, and so cannot race a rerun after a kill."""
    # Descriptors stay open for the shell's <(...).
    child = subprocess.run(words, env=environment, preexec_fn=die_with_parent, close_fds=False)
    return child.returncode


def die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _is_input(word: str) -> bool:
    try:
        looks_like_path = "/" in word or Path(word).suffix[1:2].isalpha()
        return looks_like_path and Path(word).exists()
    except OSError:  # text that is too long to be a name
        return False
