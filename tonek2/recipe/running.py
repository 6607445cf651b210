"""`run` in local/stages.sh: run a command unless its options and its inputs are as they were.

An `Experiment` is handed each command line of the script. `StageCommand` works out from its words
what it reads and where it writes, and `_Update` compares that with the stage's record (records.py).
"""

import ctypes
import itertools
import logging
import shlex
import shutil
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tonek2.errors import InputError
from tonek2.recipe import released
from tonek2.recipe.records import (
    FINISHED,
    STARTED,
    CommandRecord,
    Digests,
    StageRecord,
    digest,
    files_behind,
    has_run,
    state_of,
    visible_files,
)
from tonek2.recipe.results import gather_rows
from tonek2.recipe.script import RecipeScript, Values, conf_defaults

_WHERE_IT_RUNS = ("--nj", "--scheduler", "--device")  # changing these redoes no work
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h

EDITS = "edited"  # the experiment's directory for hand edits that had to make way

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Experiment:
    """One run of a script.

    Attributes:
        given: the options that the user chose.
        from_conf: the defaults that conf/SYSTEM.yaml and conf/CORPUS.yaml change.
    """

    script: RecipeScript
    directory: Path
    given: Values
    from_conf: Values

    @classmethod
    def open(
        cls, script: RecipeScript, directory: Path, given: Values, chosen: list[str]
    ) -> "Experiment":
        directory = directory.resolve()
        released.convert(directory, script.stages)
        first_stage = next(iter(script.stages))
        record = StageRecord.load(directory / first_stage)
        if first_stage not in chosen and record and "corpus" in record.options:
            # `--stage 11` alone must not get the defaults of another corpus.
            given = {"corpus": record.options["corpus"]} | given
        options = script.defaults | given
        system, corpus = (conf_defaults(script, str(options.get(x))) for x in ("system", "corpus"))
        return cls(script, directory, given, system | corpus)

    @property
    def options(self) -> Values:
        return self.script.defaults | self.from_conf | self.given

    def plan(self, chosen: list[str]) -> list[str]:
        """The stages to go through for the sake of the chosen ones."""
        stages = self.script.with_needs(chosen, lambda name: has_run(self.directory / name))
        for directory in (self.directory / name for name in stages):
            if not (directory / STARTED).exists() and visible_files(directory):
                raise InputError(
                    f"{directory} holds files that the recipe did not make; use another --exp-dir"
                )
        return stages

    def run(self, stage: str, words: Sequence[str]) -> int:
        """Bring one command of a stage up to date. Returns its exit status."""
        for name, value in self.given.items():  # a mistyped path must not cost the last outputs
            is_needed = self.script.options[name].kind == "FILE" and value and value in words
            if is_needed and not Path(str(value)).exists():
                raise InputError(f"{value}: no such file")
        directory = self.directory / stage
        with _locked(directory):
            status = _Update(self, StageCommand(words, directory)).run()
        with _locked(self.directory):
            gather_rows(self.directory, self.script.stages)
        return status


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


class _Update:
    """Brings one command's outputs up to date, and keeps its stage's record of them."""

    def __init__(self, experiment: Experiment, command: StageCommand) -> None:
        self.experiment = experiment
        self.command = command
        self.directory = command.directory
        self.stage = self.directory.name
        self.record = StageRecord.load(self.directory) or StageRecord()
        self.digests = Digests(self.record.digests)
        self.fingerprint = command.fingerprint(self.digests)
        self.inputs = {path for paths in command.inputs.values() for path in paths}

    def run(self) -> int:
        last = self.record.commands.get(self.command.key) or self._released_run()
        if last and last.found is None:
            reason = self._reason_to_redo(last)
            logger.info("%s: %s", self.stage, reason or "up to date")
            if not reason:
                self.record.commands[self.command.key] = last
                self._settle()
                return 0
        logger.info("%s: started\n+ %s", self.stage, shlex.join(self.command.words))
        start = time.monotonic()
        found = self._begin(last)
        if status := self.command.execute():
            return status
        self._finish(found)
        logger.info("%s: done in %.0f s", self.stage, time.monotonic() - start)
        return 0

    def _reason_to_redo(self, last: CommandRecord) -> str | None:
        if len(last.fingerprint) != len(self.fingerprint):
            return "its options or inputs have changed"
        words = self.command.significant
        for index, (then, now) in enumerate(zip(last.fingerprint, self.fingerprint, strict=True)):
            if then != now:
                is_input = words[index] in self.command.inputs
                return f"{words[index] if is_input else words[index - 1]} has changed"
        # An output that differs is the user's edit, and stands. An emptied one is a crash's doing.
        for name, made in last.outputs.items():
            path = self.directory / name
            if not path.exists() or (not path.stat().st_size and self.digests.of(path) != made):
                return f"{path} is missing or empty"
        return None

    def _released_run(self) -> CommandRecord | None:
        """This command's part in the stage as tonek2 0.1.0 left it."""
        if not self.record.released:
            return None
        outputs = {
            name: made
            for name, made in self.record.released["outputs"].items()
            if (self.directory / name).is_relative_to(self.command.out)
            and self.directory / name not in self.inputs
        }
        for other in self.record.commands.values():  # an earlier command may have made them anew
            outputs |= {name: made for name, made in other.outputs.items() if name in outputs}
        options = self.experiment.script.defaults | self.experiment.given  # it had no `from_conf`
        holds = outputs and released.still_holds(self.directory, options, self.inputs, self.digests)
        return CommandRecord(self.fingerprint if holds else [], outputs)

    def _begin(self, last: CommandRecord | None) -> dict[str, int]:
        """Clear away the last run, unless it is this one, broken off. Returns `found`."""
        (self.directory / FINISHED).unlink(missing_ok=True)
        self.record.state = ""
        if last is None:
            found = self._file_times()
        elif last.found is None:
            # Saved first, so that a kill while clearing cannot leave it looking up to date.
            self.record.commands[self.command.key] = CommandRecord([], last.outputs)
            self.record.save(self.directory)
            self._clear(last.outputs)
            found = self._file_times()
        else:
            found = last.found
            if last.fingerprint != self.fingerprint:  # its checkpoints are of other work
                for name in self._file_times().keys() - found.keys():
                    (self.directory / name).unlink()
        self.record.commands[self.command.key] = CommandRecord(self.fingerprint, found=found)
        self.record.save(self.directory)
        return found

    def _clear(self, outputs: dict[str, str]) -> None:
        for name, made in outputs.items():
            path = self.directory / name
            if path.exists() and path.stat().st_size and self.digests.of(path) != made:
                kept = _unused_name(self.experiment.directory / EDITS / self.stage / name)
                kept.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(path, kept)
                logger.warning("%s has to be made anew; your edited file is now %s", path, kept)
            path.unlink(missing_ok=True)

    def _finish(self, found: dict[str, int]) -> None:
        names = [name for name, when in self._file_times().items() if found.get(name) != when]
        outputs = {name: self.digests.of(self.directory / name) for name in names}
        for key, other in list(self.record.commands.items()):
            if other.outputs:  # a file belongs to the command that wrote it last
                other.outputs = {n: made for n, made in other.outputs.items() if n not in outputs}
                if not other.outputs:
                    del self.record.commands[key]
        self.record.commands[self.command.key] = CommandRecord(self.fingerprint, outputs)
        for scratch in list(self.directory.rglob(".partial.*")):  # of runs that were killed
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink(missing_ok=True)
        self._settle()

    def _settle(self) -> None:
        needs = self.experiment.script.stages[self.stage].needs
        states = {name: state_of(self.experiment.directory / name) for name in needs}
        self.record.options = self.experiment.options
        self.record.settle(self.directory, states, self.digests)

    def _file_times(self) -> dict[str, int]:
        files = [path for path in visible_files(self.directory) if path not in self.inputs]
        return {str(path.relative_to(self.directory)): path.stat().st_mtime_ns for path in files}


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


def _unused_name(path: Path) -> Path:
    numbered = (path.with_name(f"{path.name}.{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """Two runs may share an experiment. They take turns in any one directory."""
    import fcntl  # Windows has none, and every command imports this module

    directory.mkdir(parents=True, exist_ok=True)
    with (directory / ".lock").open("w") as lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
