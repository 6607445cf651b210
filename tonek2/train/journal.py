"""Results for each utterance, kept on disk as they come, so that a killed run can go on."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tonek2.corpus.data import Utterance
from tonek2.io.files import PathLike


class Journal(Mapping[str, Any]):
    """A file of JSON lines that only grows. Memory holds the keys, and no value.

    Opening one drops a last line that a kill left unfinished. Journals are scratch files, not a
    stored format: name each after the `digest` of all that it depends on.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._offsets: dict[str, int] = {}  # bytes
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        end = 0
        with path.open("rb") as stream, suppress(ValueError):
            for line in stream:
                if line.endswith(b"\n"):
                    key, _ = json.loads(line)
                    self._offsets[key] = end
                    end += len(line)
        os.truncate(path, end)

    def append(self, key: str, value: Any) -> None:
        """Keep one result.

        Args:
            key: the utterance's id.
            value: anything that `json.dumps` takes.
        """
        with self.path.open("ab") as stream:
            self._offsets[key] = stream.tell()
            stream.write(json.dumps([key, value]).encode() + b"\n")

    def __getitem__(self, key: str) -> Any:
        with self.path.open("rb") as stream:
            stream.seek(self._offsets[key])
            _, value = json.loads(stream.readline())
        return value

    def __contains__(self, key: object) -> bool:
        return key in self._offsets

    def __iter__(self) -> Iterator[str]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


def digest(parts: Iterable[object]) -> str:
    """A short name for the reprs of `parts`."""
    total = hashlib.sha256()
    for part in parts:
        total.update(repr(part).encode() + b"\n")
    return total.hexdigest()[:16]


def file_digest(path: PathLike) -> str:
    return digest([Path(path).read_bytes()])


def audio_digest(utterances: Iterable[Utterance]) -> str:
    """Changes when an utterance is added, cut anew, or has its audio file replaced."""
    return digest(map(_audio_identity, utterances))


def _audio_identity(utterance: Utterance) -> list[object]:
    recording = getattr(utterance.cut, "recording", None)
    sources = [item.source for item in getattr(recording, "sources", [])] or [utterance.source]
    identity: list[object] = [utterance.id, utterance.start, utterance.end, *sources]
    for source in sources:
        with suppress(OSError, TypeError, ValueError):  # it may be a command, a URL or bytes
            status = Path(source).stat()  # type: ignore[arg-type]
            identity += [status.st_size, status.st_mtime_ns]
    return identity
