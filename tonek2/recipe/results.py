"""Rows of results: each stage's results.json, and the experiment's, which gathers them."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tonek2.errors import InputError
from tonek2.io.files import write_json
from tonek2.io.text import read_json
from tonek2.recipe.records import is_outdated

if TYPE_CHECKING:
    from tonek2.evaluate.cer import Score

Row = dict[str, Any]

RESULTS = "results.json"
_COLUMNS = ("system", "split", "errors", "total")
_NOT_SHOWN = ("stage", "weights")


def row(system: str, split: str, errors: int, total: int, **extra: Any) -> Row:
    return {"system": system, "split": split, "errors": int(errors), "total": int(total)} | extra


def score_row(system: str, split: str, score: "Score", **extra: Any) -> Row:
    """With the gain over the score's baseline, if it has one."""
    gain = {}
    if score.relative_gain is not None and score.p_value is not None:
        gain["relative_gain"] = round(score.relative_gain, 1)
        gain["p_value"] = float(f"{score.p_value:.2g}")
    return row(system, split, score.errors, score.total, **gain, **extra)


def write_rows(directory: Path, rows: Sequence[Row]) -> Path:
    write_json(directory / RESULTS, rows)
    return directory / RESULTS


def read_rows(directory: Path) -> list[Row]:
    path = directory / RESULTS
    rows = read_json(path)
    if not isinstance(rows, list) or not all(
        isinstance(item, dict) and item.keys() >= set(_COLUMNS) for item in rows
    ):
        raise InputError(f"{path}: expected a list of rows, each with {', '.join(_COLUMNS)}")
    return rows


def gather_rows(exp_dir: Path, stages: Iterable[str]) -> None:
    """Write the experiment's results.json, from every stage that no later change has outdated."""
    rows = []
    for name in stages:
        if (exp_dir / name / RESULTS).exists() and not is_outdated(exp_dir / name):
            rows += [{"stage": name} | item for item in read_rows(exp_dir / name)]
    write_rows(exp_dir, rows)


def error_rate(item: Row) -> float:
    """In per cent."""
    return 100 * item["errors"] / max(1, item["total"])


def result_lines(rows: Sequence[Row]) -> Iterator[str]:
    width = max((len(item["system"]) for item in rows), default=0)
    for item in rows:
        counts = f"{error_rate(item):6.2f}% [ {item['errors']} / {item['total']} ]"
        extra = ", ".join(
            f"{name.replace('_', ' ')} {value}"
            for name, value in item.items()
            if name not in _COLUMNS + _NOT_SHOWN
        )
        yield f"{item['system']:<{width}}  {item['split']:<4} {counts}  {extra}".rstrip()
