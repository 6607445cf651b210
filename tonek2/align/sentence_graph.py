"""A sentence as a graph of toneless sounds, which may skip sound and words that do not match."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.align.frame_scores import SILENCE, Sounds
from tonek2.align.hmm_graph import HmmGraph, Path, best_path, label_phones, phone_starts
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import Reading, split_tone
from tonek2.text.readings.pronunciation import Pronunciation
from tonek2.text.transcript import Form, Word

_PAUSE_COST = -math.log(0.2)
# A foreign word lasts at least one phone for every two letters, up to eight.
_LETTERS_A_PHONE = 2
_MAX_FOREIGN_PHONES = 8
_BEAM = 22.0  # beyond the cost of a skip
_UNSAID = 1 << 20  # the mark of a word that is skipped; no word has so many chains
_SHARE_AT_A_BREAK = 0.4  # of a skip's cost: what is missing is most often a whole clause

Chain = tuple[int, ...]  # sound ids
PronunciationVariants = tuple[tuple[Chain, float], ...]  # a word's chains, with their costs


class SkipCosts(NamedTuple):
    """What a path pays, in natural logs, for each run that it skips, however long.

    Attributes:
        sound: for sound that the text leaves out. Each of its frames costs a little more.
        words: for words that nobody says. None if every word must be placed.
        breaks: the places where skips cost less, each as the number of words before it.
        each_word: for every further word of a run. Where runs are cheap, it keeps paths that hop
            about the text from crowding the true one out of the beam.
    """

    sound: float
    words: float | None = None
    breaks: frozenset[int] = frozenset()
    each_word: float = 0.0


class WordPhones(NamedTuple):
    """A word on a path, or else a pause or unmatched sound, whose `position` is None.

    Attributes:
        chain: its sounds; none if nobody says it.
        edges: the frames at which they start, and then the end of the last.
    """

    position: int | None
    chain: Chain
    edges: list[int]


def pronounced(form: Form, sounds: Sounds) -> Pronunciation:
    return _pronunciation(form.text, form.reading, sounds.units)


def sound_chain(form: Form, sounds: Sounds) -> Chain:
    return tuple(sounds.sound_ids[phone] for phone in pronounced(form, sounds).phones)


def word_choices(word: Word, sounds: Sounds) -> PronunciationVariants:
    """Readings that differ only in their tones are one choice."""
    if not word.forms:
        length = min(1 + len(word.text) // _LETTERS_A_PHONE, _MAX_FOREIGN_PHONES)
        return (((sounds.foreign,) * length, 0.0),)
    priors: dict[Chain, float] = {}
    for form in word.forms:
        chain = sound_chain(form, sounds)
        priors[chain] = max(priors.get(chain, 0.0), form.prior)
    return tuple((chain, round(-math.log(prior), 1)) for chain, prior in priors.items())


def align_sounds(
    sentence: Sequence[PronunciationVariants],
    scores: np.ndarray,
    sounds: Sounds,
    skips: SkipCosts | None,
) -> Path | None:
    """The best path through `FrameScores.sounds`; None if there are too few frames for it.

    The path's marks say which of each word's chains it took, counting from 1.
    """
    states = sounds.model.topology.states
    unsaid_cost = skips.words if skips else None
    fewest_phones = sum(min(len(chain) for chain, _ in choices) for choices in sentence)
    if unsaid_cost is None and fewest_phones * states > len(scores):
        return None
    graph = HmmGraph(states)

    def share(place: int) -> float:
        return _SHARE_AT_A_BREAK if skips and place in skips.breaks else 1.0

    def add_pause(source: int, place: int) -> int:
        target = graph.new_state()
        graph.add_link(source, target)
        is_inside = 0 < place < len(sentence)
        graph.add_chain(source, target, [SILENCE], cost=_PAUSE_COST * is_inside)
        if skips:
            graph.add_chain(source, target, [sounds.unmatched], cost=skips.sound * share(place))
        return target

    state = add_pause(0, 0)
    skipping = None  # the state of a path that has skipped the word before
    for place, choices in enumerate(sentence):
        end = graph.new_state()
        for mark, (chain, cost) in enumerate(choices, 1):
            graph.add_chain(state, end, chain, mark, cost)
        if unsaid_cost is not None:
            skipped = graph.new_state()
            graph.add_link(state, skipped, _UNSAID, unsaid_cost / 2 * share(place))
            graph.add_link(skipped, end, cost=unsaid_cost / 2 * share(place + 1))
            if skips and skipping is not None:
                graph.add_link(skipping, skipped, _UNSAID, skips.each_word)
            skipping = skipped
        state = add_pause(end, place + 1)
    if unsaid_cost is None:
        return best_path(graph.compiled(state), scores)
    return best_path(
        graph.compiled(state), scores, beam=max(_BEAM + unsaid_cost, 2 * _BEAM)
    )  # no path is a dead end


def word_phones(
    path: Path, sentence: Sequence[PronunciationVariants], sounds: Sounds
) -> Iterator[WordPhones]:
    """Every word of the sentence, and what lies between them, in order."""
    states = sounds.model.topology.states
    starts = phone_starts(path.labels, states)
    heard = label_phones(path.labels[starts], states).tolist()
    edges = [*starts.tolist(), len(path.labels)]
    phone = 0
    for position, mark in enumerate([*path.marks, None]):
        while phone < len(heard) and heard[phone] in (SILENCE, sounds.unmatched):
            yield WordPhones(None, (heard[phone],), edges[phone : phone + 2])
            phone += 1
        if mark is not None:
            chain = () if mark == _UNSAID else sentence[position][mark - 1][0]
            yield WordPhones(position, chain, edges[phone : phone + len(chain) + 1])
            phone += len(chain)


@lru_cache(maxsize=1 << 16)
def _pronunciation(word: str, reading: Reading, units: str) -> Pronunciation:
    """A reading in surface tones, spelled in the model's `units`."""
    phones: tuple[str, ...] = ()
    marks = []
    for syllable in reading:
        start = len(phones)
        phones += spell([syllable], units)
        has_initial = not split_tone(phones[start])[1]
        marks.append((start, start + has_initial, len(phones)))
    return Pronunciation(word, phones, reading, tuple(marks))
