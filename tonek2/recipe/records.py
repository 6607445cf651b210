"""What is remembered of a stage, in the hidden files of its directory.

A record holds digests of what each command read and wrote. They are of contents, so a file that was
only touched, or made again the same, leaves the later stages up to date.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import write_json
from tonek2.io.text import read_json, read_lines

# local/stages.sh makes these two empty files, so that a stage of plain shell commands has them too.
STARTED = ".started"
FINISHED = ".finished"
_RECORD = ".record.json"
_FORMAT = "stage-record"
_VERSION = 1
_BLOCK_BYTES = 1 << 20  # of a file, read at a time


class Digests:
    """Reads files only when their names, sizes or times are not those of an earlier reading.

    `known` is what an earlier instance left in `used`.
    """

    def __init__(self, known: dict[str, str]) -> None:
        self._known = known
        self.used: dict[str, str] = {}

    def of(self, *files: Path) -> str:
        """One digest of the files' contents, in order. Their names play no part."""
        key = digest([_identity(path) for path in files])
        if key not in self.used:
            self.used[key] = self._known.get(key) or digest([_content(path) for path in files])
        return self.used[key]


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


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def visible_files(path: Path, without: Path | None = None) -> list[Path]:
    """The file itself, or those in a directory but for hidden ones and editors' backups."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    files = []
    for directory, subdirectories, names in os.walk(path):
        subdirectories[:] = [
            name for name in subdirectories if name[0] != "." and Path(directory, name) != without
        ]
        files += [Path(directory, name) for name in names if name[0] != "." and name[-1] != "~"]
    return sorted(file for file in files if file.is_file())


def files_behind(path: Path) -> list[Path]:
    """The files that a command reads when it is given `path`, if that is a lhotse manifest.

    New audio or features can leave a manifest as it was, so they count as part of it.
    """
    if not path.name.endswith((".jsonl", ".jsonl.gz")):
        return []
    partner = path.with_name(path.name.replace("recordings", "supervisions"))
    stored: set[Path] = set()
    with suppress(InputError, ValueError, LookupError, TypeError, AttributeError):
        # What is wrong with a manifest is for the command to say.
        stored.update(map(Path, _stored_at(json.loads(line) for _, line in read_lines(path))))
    return [file for file in (partner, *sorted(stored)) if file != path and file.is_file()]


def _stored_at(entries: Iterable[dict[str, Any]]) -> Iterator[str]:
    for entry in entries:
        if "features" in entry:  # they change when the audio does, and are far smaller
            yield entry["features"]["storage_path"]
        else:
            sources = entry.get("recording", entry).get("sources", [])
            yield from (source["source"] for source in sources if source["type"] == "file")


def _identity(path: Path) -> tuple[str, int, int, int]:
    status = path.stat()
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content(path: Path) -> str:
    content = hashlib.sha256()
    with suppress(PermissionError), path.open("rb") as stream:
        while block := stream.read(_BLOCK_BYTES):
            content.update(block)
    return content.hexdigest()
