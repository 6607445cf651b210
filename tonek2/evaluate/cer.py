"""Character error rates, counted as sclite counts them, and how far they can be trusted.

Intervals and p-values come from resampling utterances. It is seeded, so a score always repeats.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.evaluate.matching import align_units, matched_units, verbatim_units
from tonek2.evaluate.pairing import paired, reference_and_hypothesis, texts_by_name
from tonek2.io.files import PathLike
from tonek2.text.writing.normalise import scoring_units

Texts = Mapping[str, str]

_PERMUTATIONS = 99_999
_RESAMPLES = 2000

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Score:
    """Rates are per cent. The last three fields are None unless there is a baseline.

    Attributes:
        interval: the 95% bootstrap interval of `cer`, over utterances.
        missing: reference utterances with no hypothesis; in mode "all" they count as deleted.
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


class Counts(NamedTuple):
    """One utterance's errors, and the number of units in its reference."""

    substitutions: int
    deletions: int
    insertions: int
    total: int

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions


def score_texts(
    reference: PathLike | Texts,
    hypothesis: PathLike | Texts | None = None,
    baseline: PathLike | Texts | None = None,
    *,
    verbatim: bool = False,
    mode: Literal["all", "present"] = "all",
) -> Score:
    """Score ``utterance word word ...`` files, other transcripts, or dictionaries of texts.

    Spacing, punctuation, tags, traditional characters and numbers in digits make no errors.

    Args:
        reference: what was said.
        hypothesis: what a recogniser wrote. None, if `reference` is icefall's file of both,
            which is then counted as icefall counts it.
        baseline: another recogniser's output, to test the difference from.
        verbatim: compare the texts as they are written, as ``sclite -c NOASCII`` does.
        mode: as in Kaldi's compute-wer. With "all", an utterance that the hypothesis lacks counts
            as deleted. With "present" it is left out, and so is one that the baseline lacks.
    """
    if mode not in ("all", "present"):
        raise InputError(f"mode must be 'all' or 'present', not {mode!r}")
    count: Callable[[str, str], Counts] = partial(count_errors, verbatim=verbatim)
    if hypothesis is None:
        if isinstance(reference, Mapping):
            raise InputError("there is no hypothesis to score")
        reference, hypothesis = reference_and_hypothesis(reference)
        count = _count_as_icefall
    sources = [hypothesis] if baseline is None else [hypothesis, baseline]
    reference, *sources = paired([reference, *sources])
    references = read_texts(reference)
    _check_characters(references, verbatim, f"{_name(reference)}: it has no characters to score")
    outputs = [_read_output(source, references, mode) for source in sources]
    scored = references
    if mode == "present":
        scored = {key: references[key] for key in set(references).intersection(*outputs)}
        _check_characters(
            scored, verbatim, f"{_name(reference)}: the utterances present have no characters"
        )
    (score, errors), *others = (
        _score(scored, texts, count, missing=len(references.keys() - texts.keys()))
        for texts in outputs
    )
    if not others:
        return score
    before, errors_before = others[0]
    gain = 100 * (before.errors - score.errors) / max(1, before.errors)
    p_value = paired_p_value(errors - errors_before)
    return replace(score, baseline=before, relative_gain=gain, p_value=p_value)


def count_errors(reference: str, hypothesis: str, verbatim: bool = False) -> Counts:
    """The total is the reference's own, whichever way the hypothesis says its numbers.

    Args:
        reference: what was said in one utterance.
        hypothesis: what a recogniser wrote for it.
        verbatim: compare the texts as they are written.
    """
    if verbatim:
        said = verbatim_units(reference)
        heard = verbatim_units(hypothesis)
        total = len(said)
    else:
        said, heard = matched_units(reference, hypothesis)
        total = len(scoring_units(reference))
    wrong = [pair for pair in align_units(said, heard) if pair[0] != pair[1]]
    deletions = sum(not heard_unit for _, heard_unit in wrong)
    insertions = sum(not said_unit for said_unit, _ in wrong)
    return Counts(len(wrong) - deletions - insertions, deletions, insertions, total)


def _count_as_icefall(reference: str, hypothesis: str) -> Counts:
    """Nothing is forgiven, and every kind of error costs the same."""
    import kaldialign

    said, heard = verbatim_units(reference), verbatim_units(hypothesis)
    if not said:  # kaldialign would divide by 0
        return Counts(0, 0, len(heard), 0)
    found = kaldialign.edit_distance(said, heard)
    return Counts(found["sub"], found["del"], found["ins"], len(said))


def read_texts(source: PathLike | Texts) -> Texts:
    """Texts by utterance, from a transcript, from the `text` in a directory, or as they are."""
    return source if isinstance(source, Mapping) else texts_by_name(source)


def confidence_interval(errors: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """The 95% bootstrap interval of the error rate, in per cent.

    Args:
        errors, totals: (utterances,), each one's errors and the units in its reference.
    """
    # Utterances with the same (errors, total) are interchangeable: draw how many of each kind.
    kinds, counts = np.unique(np.column_stack([errors, totals]), axis=0, return_counts=True)
    drawn = np.random.default_rng(0).multinomial(len(errors), counts / counts.sum(), _RESAMPLES)
    drawn_errors, drawn_totals = (drawn @ kinds).T
    low, high = np.quantile(100 * drawn_errors / np.maximum(drawn_totals, 1), [0.025, 0.975])
    return float(low), float(high)


def paired_p_value(differences: np.ndarray) -> float:
    """The chance of so large a total difference if each utterance's sign were a coin toss.

    Args:
        differences: (utterances,), one system's errors minus the other's.
    """
    # Utterances with differences of one size are tossed together, so the cost does not grow.
    sizes, counts = np.unique(np.abs(differences), return_counts=True)
    heads = np.random.default_rng(0).binomial(counts, 0.5, (_PERMUTATIONS, len(counts)))
    tails = counts - heads
    as_extreme = np.abs((heads - tails) @ sizes) >= abs(differences.sum())
    # The observed signs are one more permutation, so p is never 0.
    return float((as_extreme.sum() + 1) / (_PERMUTATIONS + 1))


def _score(
    references: Texts, texts: Texts, count: Callable[[str, str], Counts], missing: int
) -> tuple[Score, np.ndarray]:
    """The score, and the errors of each utterance in the order of their names."""
    counts = []
    for key in sorted(references):
        try:
            counts.append(count(references[key], texts.get(key, "")))
        except InputError as error:
            raise InputError(f"utterance {key}: {error}") from error
    summed = Counts(*np.sum(counts, axis=0).tolist())
    errors = np.array([own.errors for own in counts])
    totals = np.array([own.total for own in counts])
    score = Score(
        cer=100 * summed.errors / summed.total,
        errors=summed.errors,
        total=summed.total,
        substitutions=summed.substitutions,
        deletions=summed.deletions,
        insertions=summed.insertions,
        utterances=len(counts),
        missing=missing,
        interval=confidence_interval(errors, totals),
    )
    return score, errors


def _check_characters(references: Texts, verbatim: bool, complaint: str) -> None:
    if not any(map(verbatim_units if verbatim else scoring_units, references.values())):
        raise InputError(complaint)


def _read_output(source: PathLike | Texts, references: Texts, mode: str) -> Texts:
    """A recogniser's texts, with a warning if its utterances are not the reference's."""
    texts = read_texts(source)
    name = _name(source)
    missing = references.keys() - texts.keys()
    if len(missing) == len(references):
        raise InputError(f"{name}: it shares no utterance with the reference")
    if missing:
        logger.warning(
            "%s lacks %d utterances, such as %s; they %s",
            name,
            len(missing),
            min(missing),
            "count as deleted" if mode == "all" else "are left out",
        )
    if extra := texts.keys() - references.keys():
        logger.warning(
            "%s has %d utterances with no reference, such as %s", name, len(extra), min(extra)
        )
    return texts


def _name(source: PathLike | Texts) -> str:
    return getattr(source, "path", "the text") if isinstance(source, Mapping) else str(source)
