"""``tonek2 correct FOLDER``: recordings and transcripts, paired by name."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tonek2.corpus.data import audio_files_at
from tonek2.correct.files import FileCorrector, Outputs
from tonek2.errors import InputError
from tonek2.io.claims import protect
from tonek2.io.files import PathLike
from tonek2.transcripts.findings import counted

_TRANSCRIPT_SUFFIXES = frozenset(
    ".srt .vtt .ass .ssa .lrc .txt .lab .md .json .jsonl .json3 .bcc .tsv .csv".split()
)

logger = logging.getLogger(__name__)


@dataclass
class FolderSummary:
    """Counts of transcripts and of characters, and the files that came to nothing."""

    corrected: int = 0
    changed: int = 0
    done_before: int = 0
    failed: list[Path] = field(default_factory=list)
    unpaired: list[Path] = field(default_factory=list)

    def __str__(self) -> str:
        parts = [
            f"{counted(self.corrected, 'transcript')} corrected, "
            f"{counted(self.changed, 'character')} changed",
            self.done_before and f"{self.done_before} done before",
            self.failed and f"{len(self.failed)} failed",
            self.unpaired and f"{counted(len(self.unpaired), 'file')} not paired",
        ]
        return "; ".join(map(str, filter(None, parts)))


def correct_folder(files: FileCorrector, folder: PathLike, outputs: Outputs) -> FolderSummary:
    """Each of `outputs` is a directory, which gets a file for each transcript, at the same path.

    A transcript whose outputs are there, and newer than it and its recording, is not done again.
    """
    root = Path(folder)
    directories = [Path(path).resolve() for path in outputs if path]
    if Path(outputs.out or root).resolve() == root.resolve():
        raise InputError(f"{folder}: writing there would overwrite its transcripts")
    pairs, unpaired = _paired(root, [path for path in directories if path != root.resolve()])
    for path in unpaired:
        lacking = "transcript" if audio_files_at(path) else "recording"
        logger.warning("%s has no %s of its name", path, lacking)
    if not pairs:
        raise InputError(f"{folder}: it has no recording with a transcript of the same name")
    protect([*pairs, *pairs.values(), *unpaired], "the folder's")
    summary = FolderSummary(unpaired=unpaired)
    for number, (transcript, audio) in enumerate(pairs.items(), 1):
        name = transcript.relative_to(root)
        suffixes = ("", ".tsv", ".html")
        own = [
            Path(x, f"{name}{end}") if x else None for x, end in zip(outputs, suffixes, strict=True)
        ]
        if _is_newer(filter(None, own), [transcript, audio]):
            summary.done_before += 1
            continue
        files.corrector  # noqa: B018 (models that cannot be loaded are no one file's failure)
        try:
            done = files.correct_recording(audio, transcript, Outputs(*own))
        except InputError as error:
            summary.failed.append(transcript)
            logger.warning("[%d/%d] %s failed: %s", number, len(pairs), name, error)
        else:
            summary.corrected += 1
            summary.changed += done.changed
            logger.info("[%d/%d] %s: %s", number, len(pairs), name, done)
    return summary


def _paired(root: Path, skipped: list[Path]) -> tuple[dict[Path, Path], list[Path]]:
    """Each transcript's recording, and the files that have no partner."""

    def is_wanted(path: Path) -> bool:
        is_ours = any(parent in skipped for parent in path.resolve().parents[: _depth(path, root)])
        return not is_ours and not any(x.startswith(".") for x in path.relative_to(root).parts)

    recordings = list(filter(is_wanted, audio_files_at(root)))
    by_name = {(x.parent, x.stem.casefold()): x for x in reversed(recordings)}
    by_name |= {(x.parent, x.name.casefold()): x for x in recordings}
    pairs = {}
    unpaired = []
    for path in filter(is_wanted, sorted(root.rglob("*"))):
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix in _TRANSCRIPT_SUFFIXES and path.is_file() and not _is_our_table(path):
            found = (by_name.get((path.parent, name)) for name in _stems(path.name.casefold()))
            if recording := next(filter(None, found), None):
                pairs[path] = recording
            else:
                unpaired.append(path)
    used = {path.with_suffix("") for path in pairs.values()}
    return pairs, sorted(unpaired + [x for x in recordings if x.with_suffix("") not in used])


def _depth(path: Path, root: Path) -> int:
    """How many folders lie between."""
    return len(path.relative_to(root).parts) - 1


def _is_our_table(path: Path) -> bool:
    """talk.srt.tsv, where --changes was the folder itself."""
    return path.suffix == ".tsv" and Path(path.stem).suffix.lower() in _TRANSCRIPT_SUFFIXES


def _stems(name: str) -> Iterator[str]:
    """talk.zh.srt may belong to talk.zh or to talk, but ep.2.srt does not belong to ep."""
    while "." in name:
        name, _, suffix = name.rpartition(".")
        if suffix.isdecimal():
            return
        yield name


def _is_newer(outputs: Iterable[Path], inputs: list[Path]) -> bool:
    try:
        return min(x.stat().st_mtime for x in outputs) >= max(x.stat().st_mtime for x in inputs)
    except OSError:
        return False
