"""What the scorers hear for each candidate.

A tone pulls on the next, and sandhi reaches back to the last, so a candidate also changes the
scores of the words beside it. Each is scored with those two, against the same words of the 1-best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tonek2.correct.candidates import Candidate, OneBest
from tonek2.models.scorer import Scorer, WordsInContext, score_words
from tonek2.ragged import Ragged
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.word_batch import PAUSE, SANDHI_CLASS, word_facts

_NO_WORD = -1  # as an index, it picks the `PAUSE` that `np.append` has put last


class Heard(NamedTuple):
    """`gains` is (candidates, streams), and `one_best` is (streams,): the 1-best's own scores."""

    gains: np.ndarray
    one_best: np.ndarray


def listen(scorers: Sequence[Scorer], one_best: OneBest, candidates: Sequence[Candidate]) -> Heard:
    """Score all the candidates in one batch, which starts with the 1-best's own words."""
    words = [aligned.timed for aligned in one_best.words]
    count = len(words)
    # A row is (a word, the word before it, the word after it), as indexes into `words`.
    rows = _in_a_row([_NO_WORD, *range(count), _NO_WORD])
    new_rows, old_rows = [], []
    for candidate in candidates:
        own = range(len(words), len(words) + len(candidate.words))
        words += (aligned.timed for aligned in candidate.words)
        first, last = max(0, candidate.span.start - 1), min(count, candidate.span.stop + 1)
        changed = [*range(first, candidate.span.start), *own, *range(candidate.span.stop, last)]
        before, after = first - 1 if first else _NO_WORD, last if last < count else _NO_WORD
        old_rows.append((first, last))
        new_rows.append((len(rows), len(rows) + len(changed)))
        rows += _in_a_row([before, *changed, after])

    asked = _with_tones(words, np.array(rows))
    spoken = one_best.spoken
    scores = np.hstack([score_words(scorer, one_best.audio, asked, spoken) for scorer in scorers])
    return Heard(_sums(scores, new_rows) - _sums(scores, old_rows), scores[:count].sum(0))


def _in_a_row(words: Sequence[int]) -> list[tuple[int, int, int]]:
    """A row for each of `words` but the first and the last, which are only neighbours."""
    return list(zip(words[1:], words, words[2:], strict=False))


def _with_tones(words: Sequence[TimedWord], rows: np.ndarray) -> WordsInContext:
    word, previous, following = rows.T
    pronunciations = [timed.pronunciation for timed in words]
    facts = word_facts(pronunciations)
    before = np.append(facts.last_tone, PAUSE)[previous]
    after = SANDHI_CLASS[np.append(facts.first_tone, PAUSE)[following]]
    after = np.where(facts.depends_on_next[word], after, PAUSE)
    edges = Ragged.from_rows([timed.edges for timed in words], np.float64)
    return WordsInContext(pronunciations, word, edges[word], before, after)


def _sums(scores: np.ndarray, ranges: Sequence[tuple[int, int]]) -> np.ndarray:
    """(ranges, columns): the sum of the rows of `scores` from each start up to its end."""
    so_far = np.vstack([np.zeros(scores.shape[1]), scores.cumsum(0)])
    starts, ends = np.array(ranges, int).reshape(-1, 2).T
    return so_far[ends] - so_far[starts]
