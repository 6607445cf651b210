"""The class bigram on words' first and last characters (Hsieh, Lyu and Lee, 1996)."""

import itertools
import math
from collections import Counter, defaultdict
from typing import Any

from tonek2.io.files import PathLike
from tonek2.io.text import read_fields
from tonek2.recipe.asr.graphs import BACKOFF, FINAL, Arc, make_fsa
from tonek2.text.lexicons.lang import UNKNOWN, Lang

_EDGE = " "  # the word, and the class, before a sentence's first word and after its last
_DISCOUNT = 0.7
_MIN_EXPECTED_COUNT = 0.8  # a rarer pair of class and word is left to the backoff arc
_MIN_BACKOFF_MASS = 1e-3


def class_bigram_grammar(text: PathLike, lang: Lang) -> Any:
    """G for P(first character | last character before it) * P(word | first character).

    It has a state for each last character, and a unigram state that they all back off to.
    """
    words, pairs = _counts(text, lang)
    total = words.total()
    members: dict[str, list[str]] = defaultdict(list)  # by first character, commonest first
    for word, _ in words.most_common():
        members[word[0]].append(word)
    class_counts = {first: sum(words[word] for word in members[first]) for first in members}
    states = {last: index for index, last in enumerate(dict.fromkeys([_EDGE, *pairs]))}
    unigram_state = len(states)
    final_state = unigram_state + 1

    def arc(state: int, word: str, probability: float) -> Arc:
        if word == _EDGE:
            return state, final_state, FINAL, 0, math.log(probability)
        return state, states[word[-1]], lang.word_ids[word], 0, math.log(probability)

    arcs = [arc(unigram_state, word, count / total) for word, count in words.items()]
    for last, followers in pairs.items():
        seen = followers.total()
        bigram_mass = unigram_mass = 0.0  # of the words that get an arc of their own
        for first, count in followers.items():
            for word in members[first]:
                expected = (count - _DISCOUNT) * words[word] / class_counts[first]
                if expected < _MIN_EXPECTED_COUNT:
                    break
                arcs.append(arc(states[last], word, expected / seen))
                bigram_mass += expected / seen
                unigram_mass += words[word] / total
        backoff = (1 - bigram_mass) / max(_MIN_BACKOFF_MASS, 1 - unigram_mass)
        arcs.append((states[last], unigram_state, lang.word_ids[BACKOFF], 0, math.log(backoff)))
    return make_fsa(arcs, acceptor=True)


def _counts(text: PathLike, lang: Lang) -> tuple[Counter[str], dict[str, Counter[str]]]:
    """(of words; for each last character, of the first characters that follow it)."""
    words: Counter[str] = Counter()
    pairs: dict[str, Counter[str]] = defaultdict(Counter)
    for _, sentence in read_fields(text):
        known = [word for word in sentence if word != UNKNOWN and word in lang.pronunciations]
        words.update([*known, _EDGE])
        for before, word in itertools.pairwise([_EDGE, *known, _EDGE]):
            pairs[before[-1]][word[0]] += 1
    return words, pairs
