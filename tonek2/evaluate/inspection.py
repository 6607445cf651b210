"""``tonek2 inspect``: what a stored model is, in tables that a terminal or a page can show."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.stored import Arrays, load_arrays, reporting_damage
from tonek2.io.text import read_lines
from tonek2.prosody import learned
from tonek2.prosody.backoff import BackoffScorer
from tonek2.prosody.contour import ContourScorer
from tonek2.scorers import load_scorer, scorer_path
from tonek2.text.writing.normalise import is_han
from tonek2.text.writing.segmentation import segment

_KINDS = {
    "backoff-scorer": "backoff GMMs, on each syllable's duration and pitch",
    "vector-backoff-scorer": "backoff GMMs, on a network's syllable vectors",
    "contour-scorer": "a GMM classifier of tone contours",
    "neural-scorer": "a neural scorer",
    "large-model": "a neural scorer and aligner, on Whisper's encoder",
    "gmm-acoustic-model": "an HMM-GMM acoustic model",
    "neural-acoustic-model": "a neural acoustic model",
    "large-acoustic-model": "a neural acoustic model, on Whisper's encoder",
}
_CLAUSE_END = re.compile("[，。！？；：、,.!?;:]")


class Table(NamedTuple):
    """The first `text_columns` are aligned to the left, and numbers to the right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def lines(self) -> Iterator[str]:
        rows = [self.header, *self.rows]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        yield self.title
        for row in rows:
            gaps = (" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
            cells = (
                cell + gap if column < self.text_columns else gap + cell
                for column, (cell, gap) in enumerate(zip(row, gaps, strict=True))
            )
            yield "  " + "  ".join(cells)


@dataclass
class Inspection:
    """Contours are semitones from the speaker's mean, at even steps through a final.

    Attributes:
        tones: each tone's contour, if the model is one of pitch.
        bitones: by (tone, the tone before or 0).
        syllables: those of the word that was asked for, each with its chain.
    """

    name: str
    kind: str
    facts: dict[str, str]
    tables: list[Table] = field(default_factory=list)
    tones: dict[int, np.ndarray] = field(default_factory=dict)
    bitones: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    word: str = ""
    syllables: list[tuple[str, list[learned.Link]]] = field(default_factory=list)

    def __str__(self) -> str:
        width = max(map(len, self.facts))
        lines = [f"{self.name}: {self.kind}"]
        lines += [f"  {name:{width}}  {value}" for name, value in self.facts.items()]
        return "\n".join([*lines, *(line for x in self.tables for line in ("", *x.lines()))])


def inspect_model(
    model: PathLike, word: str | None = None, text: PathLike | None = None
) -> Inspection:
    """Describe a scorer or an acoustic model. No pretrained model is fetched for it.

    Args:
        model: its file, or the name of a shipped one.
        word: one whose chain to show, for a backoff model.
        text: a file of running text, on which to count who scores its syllables.
    """
    settings, arrays = load_arrays(scorer_path(model), *_KINDS)
    with reporting_damage(model):
        inspection = Inspection(str(model), _KINDS[settings["format"]], _facts(settings, arrays))
    scorer = (
        load_scorer(model) if re.match("(vector-)?backoff|contour", settings["format"]) else None
    )
    if isinstance(scorer, BackoffScorer):
        _add_levels(inspection, scorer, text)
        if word is not None:
            _add_chain(inspection, scorer, word)
    elif word is not None or text:
        raise InputError(
            f"{model}: --word and --text are for backoff models; it is {inspection.kind}"
        )
    if isinstance(scorer, ContourScorer):
        inspection.tones = scorer.tone_contours()
    return inspection


def _facts(settings: dict[str, Any], arrays: Arrays) -> dict[str, str]:
    facts = {
        "format": f"{settings['format']}, version {settings['version']}",
        "pitch tracker": str(settings["tracker"]),
        "stored numbers": f"{sum(array.size for array in arrays.values()):,}",
    }
    if "phones" in settings:
        facts["phones"] = str(len(settings["phones"]) - 1)
    return facts


def _add_levels(inspection: Inspection, scorer: BackoffScorer, text: PathLike | None) -> None:
    config = scorer.configs[0]
    inspection.facts |= {
        "trained on": f"{scorer.prior[0]:,.0f} syllables",
        "chain": ">".join(config.levels),
        "count threshold": str(config.threshold),
        "smoothing": f"{config.smoothing:g}",
        "normalisation": config.normalisation,
    }
    shares = learned.level_shares(scorer, _phrases(text) if text else learned.typical_phrases())
    if text and not any(shares.values()):
        raise InputError(f"{text}: it holds no Mandarin")
    rows = [(level, f"{n:,}", f"{shares[level]:.1%}") for level, n in scorer.model_counts().items()]
    source = text or "running text, by jieba's word frequencies,"
    title = f"Levels, and the share of {source} that each is the first to score"
    inspection.tables.append(Table(title, ("level", "models", "syllables"), rows))
    if not scorer.vectors:
        inspection.tones = learned.tone_contours(scorer)
        inspection.bitones = learned.bitone_contours(scorer)


def _add_chain(inspection: Inspection, scorer: BackoffScorer, word: str) -> None:
    reading = learned.reading_of(scorer, word.strip())
    if not reading.syllables:
        raise InputError(f"--word takes Han characters or one toned syllable, and not '{word}'")
    names = list(map(str, reading.syllables))
    inspection.word = reading.word
    inspection.syllables = list(zip(names, learned.chains(scorer, reading), strict=True))
    rows = [
        ("" if place else name, x.level, x.unit, f"{x.count:,}", f"{x.weight:.2f}")
        for name, links in inspection.syllables
        for place, x in enumerate(links)
    ]
    header = ("syllable", "level", "model", "count", "weight")
    inspection.tables.append(Table(f"The chain of {reading.word}", header, rows, text_columns=3))


def _phrases(path: PathLike) -> Iterator[list[str]]:
    """Spaces between words are kept, so a Kaldi ``text`` is counted in its lexicon's own words."""
    for _, line in read_lines(path):
        for clause in _CLAUSE_END.split(line):
            tokens = [token for token in clause.split() if not token.isascii()]
            is_segmented = len(tokens) > 1 and all(map(is_han, tokens))
            yield tokens if is_segmented else segment(" ".join(tokens))


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(1 + (unicodedata.east_asian_width(character) in ("W", "F")) for character in text)
