"""Character error rates, counted as sclite counts them."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.errors import InputError
from tonek2.evaluate.edits import align_units
from tonek2.evaluate.significance import confidence_interval, paired_p_value
from tonek2.io.files import PathLike
from tonek2.io.text import read_table
from tonek2.text.normalise import scoring_units

Texts = Mapping[str, str]
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Score:
    """Rates are per cent. The last three fields are None unless there is a baseline.

    Attributes:
        interval: the 95% bootstrap interval of `cer`, over utterances.
        missing: reference utterances with no hypothesis; they count as deleted.
        p_value: two-sided, from a paired permutation test over utterances.
    """

    cer: float
    errors: int
    total: int
    substitutions: int
    deletions: int
    insertions: int
    utterances: int
    missing: int
    interval: tuple[float, float]
    baseline: "Score | None" = None
    relative_gain: float | None = None
    p_value: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self, dict_factory=lambda items: {k: v for k, v in items if v is not None})

    def __str__(self) -> str:
        line = (
            f"%CER {self.cer:.2f} [ {self.errors} / {self.total}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub ]"
        )
        if self.baseline is None:
            return line
        gain = f"relative gain {self.relative_gain:.1f}%, p = {self.p_value:.2g}"
        return f"{line}\nbaseline {self.baseline}\n{gain}"


def score_texts(
    reference: PathLike | Texts,
    hypothesis: PathLike | Texts,
    baseline: PathLike | Texts | None = None,
) -> Score:
    """Score ``utterance word word ...`` files, or dictionaries of texts by utterance."""
    references = _texts(reference)
    if not any(scoring_units(text) for text in references.values()):
        raise InputError(f"{_name(reference)}: it has no characters to score")
    counts, missing = _counts(references, hypothesis)
    score = _score(counts, missing)
    if baseline is None:
        return score
    before_counts, missing = _counts(references, baseline)
    before = _score(before_counts, missing)
    gain = 100 * (before.errors - score.errors) / max(1, before.errors)
    p_value = paired_p_value(counts[:, :3].sum(1) - before_counts[:, :3].sum(1))
    return replace(score, baseline=before, relative_gain=gain, p_value=p_value)


def count_errors(reference: str, hypothesis: str) -> tuple[int, int, int, int]:
    """(substitutions, deletions, insertions, reference units)."""
    units = scoring_units(reference)
    wrong = [pair for pair in align_units(units, scoring_units(hypothesis)) if pair[0] != pair[1]]
    deletions, insertions = sum(not heard for _, heard in wrong), sum(not said for said, _ in wrong)
    return len(wrong) - deletions - insertions, deletions, insertions, len(units)


def _counts(references: Texts, hypothesis: PathLike | Texts) -> tuple[np.ndarray, int]:
    texts, name = _texts(hypothesis), _name(hypothesis)
    missing, extra = references.keys() - texts.keys(), texts.keys() - references.keys()
    if len(missing) == len(references):
        raise InputError(f"{name}: it shares no utterance with the reference")
    if missing:
        logger.warning(
            "%s lacks %d utterances, such as %s; they count as deleted",
            name,
            len(missing),
            min(missing),
        )
    if extra:
        logger.warning(
            "%s has %d utterances with no reference, such as %s", name, len(extra), min(extra)
        )
    return np.array(
        [count_errors(references[key], texts.get(key, "")) for key in sorted(references)]
    ), len(missing)


def _score(counts: np.ndarray, missing: int) -> Score:
    *kinds, total = counts.sum(0).tolist()
    interval = confidence_interval(counts[:, :3].sum(1), counts[:, 3])
    return Score(
        100 * sum(kinds) / total,
        sum(kinds),
        total,
        kinds[0],
        kinds[1],
        kinds[2],
        len(counts),
        missing,
        interval,
    )


def _texts(source: PathLike | Texts) -> Texts:
    if isinstance(source, Mapping):
        return source
    return read_table(Path(source, "text") if Path(source).is_dir() else source)


def _name(source: PathLike | Texts) -> str:
    return "the text" if isinstance(source, Mapping) else str(source)
