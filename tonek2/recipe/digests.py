"""Digests of what files, directories and manifests contain."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.text import read_lines

_BLOCK_BYTES = 1 << 20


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
