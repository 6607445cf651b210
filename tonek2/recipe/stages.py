"""Running stages, and skipping those whose inputs and options have not changed."""

import hashlib
import importlib
import json
import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import write_json, write_lines
from tonek2.io.parallel import Workers, threads
from tonek2.io.text import read_json, read_text
from tonek2.recipe.options import Options

Row = dict[str, Any]
_STARTED, _DONE = ".started", ".done"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage:
    """`function`, in this package, is called with (experiment, the stage's own directory)."""

    name: str
    function: str
    needs: str = ""
    options: str = ""
    by_default: bool = True


@dataclass(frozen=True)
class Experiment:
    root: Path
    options: Options
    workers: Workers
    stages: Sequence[Stage]

    def run(self, name: str) -> None:
        """Run one stage unless it is up to date, and first any that it needs and that never ran."""
        stage = self._stage(name)
        for needed in stage.needs.split():
            if self._finished(needed) is None:
                self.run(needed)
        directory, fingerprint = self.root / name, self._fingerprint(stage)
        if (self._finished(name) or {}).get("fingerprint") == fingerprint:
            logger.info("%s: up to date", name)
            return
        logger.info("%s: started", name)
        _prepare(directory, fingerprint)
        module, function = stage.function.split(".")
        work, start = (
            getattr(importlib.import_module(f"tonek2.recipe.{module}"), function),
            time.monotonic(),
        )
        with threads(self.workers.nj):
            rows = work(self, directory)
        if self.options.download:  # which has just changed the corpus directory
            fingerprint = self._fingerprint(stage)
        seconds = round(time.monotonic() - start, 1)
        done = {
            "fingerprint": fingerprint,
            "seconds": seconds,
            "files": _listing(directory),
            "rows": rows or [],
        }
        write_json(directory / _DONE, done)
        write_json(self.root / "results.json", self.results())
        logger.info("%s: done in %.0f s", name, seconds)

    def results(self) -> list[Row]:
        """The rows of every stage that has finished and that no later change has outdated."""
        rows = []
        current: dict[str, str] = {}
        for stage in self.stages:
            done = self._finished(stage.name)
            if done and done["fingerprint"]["needs"] == {
                n: current.get(n) for n in stage.needs.split()
            }:
                current[stage.name] = _digest(done["fingerprint"])
                rows += [{"stage": stage.name} | row for row in done["rows"]]
        return rows

    def _stage(self, name: str) -> Stage:
        return next(stage for stage in self.stages if stage.name == name)

    def _finished(self, name: str) -> Row | None:
        directory = self.root / name
        done = read_json(directory / _DONE) if (directory / _DONE).exists() else None
        return done if done and done["files"].items() <= _listing(directory).items() else None

    def _fingerprint(self, stage: Stage) -> Row:
        paths = {item.name for item in fields(Options) if item.metadata["path"]}
        values = {name: getattr(self.options, name) for name in stage.options.split()}
        return {
            "options": {
                name: _stamp(value, self.root) if name in paths and value else value
                for name, value in values.items()
            },
            "needs": {
                n: _digest((self._finished(n) or {})["fingerprint"]) for n in stage.needs.split()
            },
        }


def select_stages(stages: Sequence[Stage], first: str | None, last: str | None) -> list[str]:
    """From `first` to `last`, each a name or a number from 1. Extra stages run only if named."""
    names = [stage.name for stage in stages]

    def position(text: str | None, default: int) -> int:
        if text is None or text in names:
            return default if text is None else names.index(text)
        if text.removeprefix("-").isdecimal():
            return int(text) - 1
        raise InputError(f"no stage is called '{text}'; there are {', '.join(names)}")

    low, high = position(first, 0), position(last, len(names))
    chosen = [
        s.name
        for i, s in enumerate(stages)
        if low <= i <= high and (s.by_default or i in (low, high))
    ]
    if not chosen:
        raise InputError(f"no stage lies between {first or 'the first'} and {last or 'the last'}")
    return chosen


def _prepare(directory: Path, fingerprint: Row) -> None:
    """Empty the stage's directory, unless it holds a broken-off run of the same work to resume."""
    marker = directory / _STARTED
    if marker.exists():
        (directory / _DONE).unlink(missing_ok=True)
        if read_text(marker) == _digest(fingerprint):
            return
        for item in directory.iterdir():
            if item != marker:
                shutil.rmtree(item) if item.is_dir() and not item.is_symlink() else item.unlink()
    elif directory.exists() and _listing(directory):
        raise InputError(
            f"{directory} holds files that the recipe did not make; use another --exp-dir"
        )
    write_lines(marker, [_digest(fingerprint)])


def _listing(directory: Path) -> dict[str, int]:
    files = (
        path for path in sorted(directory.rglob("*")) if path.is_file() and path.name[0] != "."
    )
    return {str(path.relative_to(directory)): path.stat().st_size for path in files}


def _stamp(name: str, outputs: Path) -> list[str]:
    """A file's, or a whole directory's, names, sizes and times."""
    path, digest = Path(name).resolve(), hashlib.sha256()
    for item in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if item.is_file() and not (path in outputs.parents and outputs in item.parents):
            digest.update(f"{item} {item.stat().st_size} {item.stat().st_mtime_ns}".encode())
    return [str(path), digest.hexdigest()[:16]]


def _digest(fingerprint: Row) -> str:
    return hashlib.sha256(json.dumps(fingerprint, sort_keys=True).encode()).hexdigest()[:16]
