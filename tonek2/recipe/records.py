"""What is remembered of a stage, in the hidden files of its directory."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import write_json
from tonek2.io.text import read_json
from tonek2.recipe.digests import Digests, digest, visible_files

# local/stages.sh makes these two empty files, so that a stage of plain shell commands has them too.
STARTED = ".started"
FINISHED = ".finished"
_RECORD = ".record.json"
_FORMAT = "stage-record"
_VERSION = 1


@dataclass
class CommandRecord:
    """One command of a stage. Files are named relative to the stage's directory.

    Attributes:
        fingerprint: its words, with a digest in place of each input.
        outputs: the digest of each file as the command wrote it.
        found: while it is unfinished, the time of each file that was there when it began.
    """

    fingerprint: list[str]
    outputs: dict[str, str] = field(default_factory=dict)
    found: dict[str, int] | None = None


@dataclass
class StageRecord:
    """A stage's commands, and how it stands to the stages that it needs.

    Attributes:
        commands: by the command's name and its --out.
        options: the recipe's options when the stage was last checked.
        needs: the `state` that each stage that this one needs had then.
        state: a digest of the stage's files and its `needs`; empty while a command runs.
        digests: for `Digests`.
        released: what tonek2 0.1.0 knew of the stage, if it made it (see released.py).
    """

    commands: dict[str, CommandRecord] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    needs: dict[str, str] = field(default_factory=dict)
    state: str = ""
    digests: dict[str, str] = field(default_factory=dict)
    released: dict[str, Any] | None = None

    @classmethod
    def load(cls, directory: Path) -> "StageRecord | None":
        path = directory / _RECORD
        if not path.exists():
            return None
        fields = read_json(path)
        try:
            if (fields.pop("format"), fields.pop("version")) != (_FORMAT, _VERSION):
                raise InputError(f"{path}: a newer tonek2 wrote it; upgrade tonek2")
            commands = {key: CommandRecord(**item) for key, item in fields.pop("commands").items()}
            return cls(commands, **fields)
        except (LookupError, TypeError, AttributeError):
            raise InputError(f"{path}: damaged; delete {directory} to have it rebuilt") from None

    def save(self, directory: Path) -> None:
        write_json(directory / _RECORD, {"format": _FORMAT, "version": _VERSION} | asdict(self))

    def settle(self, directory: Path, needs: dict[str, str], digests: Digests) -> None:
        """Save that the stage's files, as they are now, go with these states of its needs."""
        self.needs = needs
        self.state = self.present_state(directory, digests)
        self.digests = digests.used
        self.save(directory)

    def present_state(self, directory: Path, digests: Digests) -> str:
        return digest([[digests.of(path) for path in visible_files(directory)], self.needs])


def state_of(directory: Path) -> str:
    record = StageRecord.load(directory)
    return record.state if record else ""


def has_run(directory: Path) -> bool:
    """Whether the stage once ran to its end, and still has all that it wrote."""
    record = StageRecord.load(directory) or StageRecord()
    names = [name for command in record.commands.values() for name in command.outputs]
    if record.released and not record.commands:
        names = list(record.released["outputs"])
    return (directory / FINISHED).exists() and all((directory / name).exists() for name in names)


def is_outdated(directory: Path) -> bool:
    """Whether the stage was broken off, or one that it builds on has changed since it ran."""
    record = StageRecord.load(directory)
    if record is None:
        return False
    return not record.state or any(
        state_of(directory.parent / name) != state or is_outdated(directory.parent / name)
        for name, state in record.needs.items()
    )


def was_edited(directory: Path) -> bool:
    """Whether the stage's files have changed since the recipe last went through it."""
    record = StageRecord.load(directory)
    return bool(record and record.state != record.present_state(directory, Digests(record.digests)))
