"""The class bigram on words' first and last characters (Hsieh, Lyu and Lee, 1996)."""

import itertools
import math
from collections import Counter, defaultdict
from typing import Any

from tonek2.asr.graphs import Arc, make_fsa
from tonek2.io.files import PathLike
from tonek2.io.text import read_fields
from tonek2.text.lang import UNKNOWN, Lang

_EDGE = " "  # the class before a sentence's first word and after its last
_DISCOUNT = 0.7
_MIN_EXPECTED_COUNT = 0.8  # a rarer pair of class and word is left to the backoff arc


def class_bigram_grammar(text: PathLike, lang: Lang) -> Any:
    """G for P(first character | last character before it) * P(word | first character)."""
    words: Counter[str] = Counter()
    pairs: dict[str, Counter[str]] = defaultdict(Counter)
    for _, sentence in read_fields(text):
        known = [word for word in sentence if word != UNKNOWN and word in lang.pronunciations]
        words.update([*known, _EDGE])
        for before, word in itertools.pairwise([_EDGE, *known, _EDGE]):
            pairs[before[-1]][word[0]] += 1
    starting: dict[str, list[str]] = defaultdict(list)
    for word, _ in words.most_common():
        starting[word[0]].append(word)
    class_counts = {
        first: sum(words[word] for word in members) for first, members in starting.items()
    }
    states = {last: index for index, last in enumerate(dict.fromkeys([_EDGE, *pairs]))}
    unigram, total = len(states), words.total()

    def arc(state: int, word: str, probability: float) -> Arc:
        target, label = (
            (unigram + 1, -1) if word == _EDGE else (states[word[-1]], lang.word_ids[word])
        )
        return state, target, label, 0, math.log(probability)

    arcs = [arc(unigram, word, count / total) for word, count in words.items()]
    for last, followers in pairs.items():
        seen, used, covered = followers.total(), 0.0, 0.0
        for first, count in followers.items():
            for word in starting[first]:
                expected = (count - _DISCOUNT) * words[word] / class_counts[first]
                if expected < _MIN_EXPECTED_COUNT:
                    break
                arcs.append(arc(states[last], word, expected / seen))
                used, covered = used + expected / seen, covered + words[word] / total
        arcs.append(
            (
                states[last],
                unigram,
                lang.word_ids["#0"],
                0,
                math.log((1 - used) / max(1e-3, 1 - covered)),
            )
        )
    return make_fsa(arcs, acceptor=True)
