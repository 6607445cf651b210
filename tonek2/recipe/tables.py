"""Result rows, and printing them."""

from collections.abc import Iterator, Sequence
from typing import Any

from tonek2.evaluate.cer import Score
from tonek2.recipe.stages import Row

_IN_LINE = ("stage", "system", "split", "errors", "total", "weights")


def row(system: str, split: str, errors: int, total: int, **extra: Any) -> Row:
    return {"system": system, "split": split, "errors": int(errors), "total": int(total)} | extra


def score_row(system: str, split: str, score: Score, **extra: Any) -> Row:
    if score.relative_gain is not None and score.p_value is not None:
        extra = {
            "relative_gain": round(score.relative_gain, 1),
            "p_value": float(f"{score.p_value:.2g}"),
        } | extra
    return row(system, split, score.errors, score.total, **extra)


def result_lines(rows: Sequence[Row]) -> Iterator[str]:
    width = max((len(item["system"]) for item in rows), default=0)
    for item in rows:
        rate = 100 * item["errors"] / max(1, item["total"])
        extra = ", ".join(
            f"{name.replace('_', ' ')} {value}"
            for name, value in item.items()
            if name not in _IN_LINE
        )
        counts = f"{rate:6.2f}% [ {item['errors']} / {item['total']} ]"
        yield f"{item['system']:<{width}}  {item['split']:<4} {counts}  {extra}".rstrip()
