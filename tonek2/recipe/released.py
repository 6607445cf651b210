"""Carrying on an experiment directory of tonek2 0.1.0.

That release kept a `.done` file in each stage's directory: the stage's options, a digest of each
needed stage's fingerprint, its files' sizes, and its rows of results. `convert` turns these into
records, once. A command then takes over its stage's files, unrun, if `still_holds`.
"""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tonek2.io.text import read_json
from tonek2.recipe.records import (
    FINISHED,
    STARTED,
    Digests,
    StageRecord,
    digest,
    state_of,
    visible_files,
)
from tonek2.recipe.results import write_rows

_DONE = ".done"
_EDITED = "edited"  # in place of the digest that a file had before
_PATH_OPTIONS = ("corpus_dir", "lm_text", "arpa", "pinyin_overrides")
_EDITABLE_STAGES = ("lang", "lm")
_COPYING_SECONDS = 2  # a copy of a directory gives its files new times, in any order


def convert(exp_dir: Path, stages: Iterable[str]) -> None:
    """Give a record to each stage that has only 0.1.0's marks. `stages` are in running order."""
    for name in stages:
        directory = exp_dir / name
        marker = directory / STARTED  # 0.1.0 wrote a digest in it, and we write nothing
        if marker.exists() and marker.stat().st_size and StageRecord.load(directory) is None:
            _convert_stage(directory)


def released_options(directory: Path) -> dict[str, Any]:
    """The options that 0.1.0 ran this stage with, if it did."""
    done = _done(directory)
    return done["fingerprint"]["options"] if done else {}


def was_outdated(directory: Path) -> bool:
    """Whether 0.1.0 made this stage, and then redid one that it builds on."""
    return (
        StageRecord.load(directory) is None
        and bool(_done(directory))
        and not _is_current(directory)
    )


def still_holds(
    directory: Path, options: Mapping[str, Any], inputs: Iterable[Path], digests: Digests
) -> bool:
    """Whether a stage of 0.1.0 had these options, and these input files as they are now."""
    exp_dir = directory.parent
    record = StageRecord.load(directory)
    if not (record and record.released and record.released["was_current"]):
        return False
    for name, then in record.released["options"].items():
        now = options.get(name, then)
        if name in _PATH_OPTIONS and now:
            now = _path_stamp(Path(now), exp_dir)
        if now != then:
            return False
    as_made: dict[Path, str] = {}
    for stage in exp_dir.iterdir():
        other = StageRecord.load(stage) if stage.is_dir() else None
        if other and other.released:
            as_made |= {stage / name: made for name, made in other.released["outputs"].items()}
    return all(as_made.get(path) == digests.of(path) for path in inputs if exp_dir in path.parents)


def _convert_stage(directory: Path) -> None:
    done = _done(directory)
    digests = Digests({})
    if done is None:  # it was broken off, so all that it left is cleared away
        outputs = {str(p.relative_to(directory)): digests.of(p) for p in visible_files(directory)}
        StageRecord(released={"was_current": False, "outputs": outputs}).save(directory)
        return
    sizes = dict(done["files"])
    outputs = {
        name: _EDITED if _was_edited(directory, name, size) else digests.of(directory / name)
        for name, size in sizes.items()
    }
    if done["rows"]:
        path = write_rows(directory, done["rows"])
        outputs[path.name] = digests.of(path)
    options = done["fingerprint"]["options"]
    if directory.name == "lm":  # --arpa counted among the options of `lang` alone
        options = options | {"arpa": released_options(directory.parent / "lang").get("arpa", "")}
    was_current = _is_current(directory)
    needs = {
        name: state_of(directory.parent / name) if was_current else "outdated"
        for name in done["fingerprint"]["needs"]
    }
    (directory / FINISHED).touch()
    released = {"was_current": was_current, "options": options, "outputs": outputs}
    StageRecord(options=options, released=released).settle(directory, needs, digests)


def _done(directory: Path) -> dict[str, Any] | None:
    return read_json(directory / _DONE) if (directory / _DONE).exists() else None


def _is_current(directory: Path) -> bool:
    """Whether the stage was built on the last run of each stage that it needs."""
    done = _done(directory)
    if done is None:
        return False
    for name, then in done["fingerprint"]["needs"].items():
        needed = _done(directory.parent / name)
        if not needed or digest(needed["fingerprint"]) != then:
            return False
        if not _is_current(directory.parent / name):
            return False
    return True


def _was_edited(directory: Path, name: str, size: int) -> bool:
    path = directory / name
    if not path.exists() or path.stat().st_size != size:
        return True
    finished_at = (directory / _DONE).stat().st_mtime
    is_newer = path.stat().st_mtime > finished_at + _COPYING_SECONDS
    return is_newer and directory.name in _EDITABLE_STAGES


def _path_stamp(path: Path, exp_dir: Path) -> list[str]:
    """How 0.1.0 knew a file, or a whole directory: by names, sizes and times."""
    path = path.resolve()
    stamp = hashlib.sha256()
    for item in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if item.is_file() and not (path in exp_dir.parents and exp_dir in item.parents):
            stamp.update(f"{item} {item.stat().st_size} {item.stat().st_mtime_ns}".encode())
    return [str(path), stamp.hexdigest()[:16]]
