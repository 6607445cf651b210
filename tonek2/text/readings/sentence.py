"""Reading a sentence: cutting it into dictionary words, and weighing their readings in place.

The dictionary's priors are mixed with what the sentence shows: a network's view of each polyphone,
rules for particles and neutral tones, and surnames (单 is shan4 in 单先生). As in `dictionary`, a
reading here has one syllable for each character.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tonek2.text.readings.dictionary import (
    WeightedReading,
    look_up,
    surname_readings,
    taiwan_syllable,
)
from tonek2.text.readings.pinyin import NEUTRAL, Reading
from tonek2.text.readings.polyphones import polyphone_model
from tonek2.text.writing.normalise import HAN
from tonek2.text.writing.segmentation import LONGEST_WORD, cut, is_personal_name, part_of_speech

Candidates = tuple[WeightedReading, ...]

MIN_PRIOR = 0.003  # the audio could hardly lift a rarer reading to the top
MAX_CANDIDATES = 6

_HAN_RUN = re.compile(f"[{HAN}]+")

# Chosen on the CPP dev set. The network is overconfident, and knows only Wikipedia's style.
_MODEL_POWER = 0.7
_MODEL_POWER_IN_WORDS = 0.4
_PRIOR_POWER = 0.5
_MODEL_FLOOR = 0.002
_PRIOR_SHARE = 0.12  # of the prior out of context, so that the audio can reach each reading
_PAIR_SHARE = 0.45  # of a dictionary word that the segmenter cut in two, such as 重来
_RULE_SHARE = 0.85
_PREPOSITION_SHARE = 0.5
_TAIWAN_SHARE = 0.03  # within the audio's reach, and too rare for a recogniser's lexicon
_FRANCE = re.compile("法[国语文郎式籍]")  # Taiwan's fa4 is for this sense alone
_PERSON = re.compile("[我你您他她咱]们?|大家|自己")
_NUMERALS = "零一二两三四五六七八九十百千万几"

# How often these lose their tone when they follow another word: 这个, 去过, 桌上.
_NEUTRAL_GE = 0.3
_NEUTRAL_AS_SUFFIX = {"个": _NEUTRAL_GE, "过": 0.3, "上": 0.1, "里": 0.1, "来": 0.05, "去": 0.05}
_NEUTRAL_IN_DOUBLED_VERB = 0.6  # 等一等, 好不好
_PARTICLES = "的了着得地"
_READ_BY_RULE = "一不" + "".join(_NEUTRAL_AS_SUFFIX)
_MIN_RIVAL_PRIOR = 0.02

# What follows a surname.
_FORM_OF_ADDRESS = re.compile(
    "先生|女士|小姐|太太|夫人|同学|同志|师傅|阿姨|大[爷妈哥姐叔夫]|爷爷|奶奶|叔叔|伯伯|某|氏|姓"
)
_POST = re.compile(
    "老师|教授|博士|院士|医生|律师|警官|教练|导演|老板|经理|主任|书记|主席|将军|总"
    "|[局处科部校院厂市县省村队所社行班组]长|董事长"
)
# These come before a person for other reasons too: 任经理 is "to serve as manager".
_FUNCTION_WORDS = "任都能过那种会和为应相长行重句"
# How often a character is a surname, by what stands around it.
_SURE_SHARE = 0.85
_LIKELY_SHARE = 0.65
_POSSIBLE_SHARE = 0.1
_UNKNOWN_NAME_SHARE = 0.03  # enough for the audio to choose it


class WordSpan(NamedTuple):
    """The characters from `start` up to `end`: a dictionary word, or one that has no reading."""

    start: int
    end: int
    candidates: Candidates


@lru_cache(maxsize=1 << 12)
def read_sentence(text: str, wanted: range | None = None) -> tuple[WordSpan, ...]:
    """Spans that cover the Han characters of a sentence.

    Args:
        text: in simplified characters.
        wanted: if given, only the spans at these positions are read.
    """
    states = None
    spans = []
    for run in _HAN_RUN.finditer(text):
        segmented = cut(run[0])
        words = [piece for word in segmented for piece in _dictionary_words(word)]
        surnames = surname_shares(segmented, run.start())
        start = run.start()
        for index, word in enumerate(words):
            end = start + len(word)
            if wanted is not None and (end <= wanted.start or start >= wanted.stop):
                start = end
                continue
            candidates = look_up(word)
            if _is_for_the_network(word):
                if states is None:
                    states = polyphone_model().encode(text)
                candidates = _weighed_by_model(word, candidates, states[start:end])
            earlier, before, after, later = (
                words[index + step] if 0 <= index + step < len(words) else ""
                for step in (-2, -1, 1, 2)
            )
            if _joins_a_doubled_verb(earlier, before, word, after):
                light = _in_neutral_tone(candidates, 0)
                candidates = mixed(candidates, light, _NEUTRAL_IN_DOUBLED_VERB)
            else:
                candidates = _beside_neighbours(before, word, after, candidates)
            if word == "为" and (share := _for_whom_share(before, after, later)):
                candidates = mixed(candidates, _spelled_as(word, "wei4"), share)
            if share := surnames.get(start, 0.0):
                candidates = mixed(candidates, as_name(word, candidates), share)
            candidates = with_taiwan_reading(word, candidates)
            spans.append(WordSpan(start, end, candidates))
            start = end
    return tuple(spans)


@lru_cache(maxsize=1 << 17)
def is_ambiguous(word: str) -> bool:
    """Whether the words around this one may change which of its readings is likeliest."""
    if len(word) == 1:
        priors = [prior for _, prior in look_up(word)]
        has_rival = len(priors) > 1 and priors[1] >= _MIN_RIVAL_PRIOR
        return has_rival or word in _READ_BY_RULE or is_read_otherwise_as_surname(word)
    return any(map(_is_for_the_network, _dictionary_words(word)))


def ranked(weighted: Iterable[tuple[Reading, float]]) -> Candidates:
    """Add up the weights of equal readings, drop the negligible, and make the rest sum to 1."""
    weights: dict[Reading, float] = defaultdict(float)
    for reading, weight in weighted:
        weights[reading] += weight
    floor = MIN_PRIOR * sum(weights.values())
    best = sorted(weights.items(), key=lambda item: -item[1])[:MAX_CANDIDATES]
    kept = [(reading, weight) for reading, weight in best if weight >= floor]
    total = sum(weight for _, weight in kept)
    return tuple(WeightedReading(reading, weight / total) for reading, weight in kept)


def mixed(
    first: Sequence[WeightedReading], second: Sequence[WeightedReading], share: float
) -> Candidates:
    """A mixture of two sets of readings, ranked.

    Args:
        first: readings whose priors sum to 1.
        second: the same.
        share: the weight of `second`, from 0 to 1.
    """
    return ranked(
        [(reading, prior * (1 - share)) for reading, prior in first]
        + [(reading, prior * share) for reading, prior in second]
    )


def with_taiwan_reading(word: str, candidates: Candidates) -> Candidates:
    """Add how Taiwan says the word's likeliest reading, if that differs.

    Args:
        word: in simplified characters.
        candidates: its readings, likeliest first.
    """
    if not candidates:
        return candidates
    taiwan = _in_taiwan(word, candidates[0].reading)
    if any(reading == taiwan and prior >= _TAIWAN_SHARE for reading, prior in candidates):
        return candidates
    return mixed(candidates, [WeightedReading(taiwan, 1.0)], _TAIWAN_SHARE)


@lru_cache(maxsize=1 << 15)
def is_read_otherwise_as_surname(char: str) -> bool:
    usual = [reading for reading, _ in look_up(char)[:1]]
    return any(reading not in usual for reading, _ in surname_readings(char))


def surname_shares(words: list[str], start: int) -> dict[int, float]:
    """By position, how often a character that is read otherwise as a surname is one.

    Args:
        words: a run of characters, as the segmenter cut it.
        start: the position of the first in its sentence.
    """
    shares = {}
    for index, word in enumerate(words):
        if is_read_otherwise_as_surname(word[0]):
            before = words[index - 1] if index else ""
            shares[start] = _surname_share(before, word, "".join(words[index + 1 : index + 4]))
        start += len(word)
    return shares


def as_name(word: str, candidates: Sequence[WeightedReading]) -> list[WeightedReading]:
    """The word's readings if its first character is a surname.

    Args:
        word: in simplified characters.
        candidates: its ordinary readings.
    """
    return [
        WeightedReading(surname + reading[1:], share * prior)
        for surname, share in surname_readings(word[0])
        for reading, prior in candidates
    ]


@lru_cache(maxsize=1 << 16)
def _dictionary_words(word: str) -> tuple[str, ...]:
    """Cut a word into the fewest that the dictionary has; 副校长 gives 副 and 校长."""
    if len(word) == 3 and word[0] == word[2] and word[1] in "一不" and not look_up(word):
        return tuple(word)  # 说一说, which is not 说 and 一说
    best: list[tuple[str, ...]] = [()]  # for each length of prefix
    for end in range(1, len(word) + 1):
        starts = range(max(0, end - LONGEST_WORD), end)
        cuts = [(*best[s], word[s:end]) for s in starts if s == end - 1 or look_up(word[s:end])]
        best.append(min(cuts, key=len))
    return best[-1]


@lru_cache(maxsize=1 << 16)
def _is_for_the_network(word: str) -> bool:
    """The network knows nothing of neutral tones inside words."""
    return any(_disputed(word, index) for index in range(len(word)))


@lru_cache(maxsize=1 << 16)
def _disputed(word: str, index: int) -> bool:
    """Whether the word's readings differ at this character, and the network knows it."""
    syllables = {reading[index] for reading, _ in look_up(word)}
    if len(word) > 1 and any(syllable.tone == NEUTRAL for syllable in syllables):
        syllables = {syllable.with_tone(NEUTRAL) for syllable in syllables}
    return len(syllables) > 1 and polyphone_model().knows(word[index])


def _weighed_by_model(word: str, candidates: Candidates, states: np.ndarray) -> Candidates:
    """`states` is (len(word), features), from `PolyphoneModel.encode`."""
    alone = len(word) == 1
    weights = [prior ** (_PRIOR_POWER if alone else 1) for _, prior in candidates]
    power = _MODEL_POWER if alone else _MODEL_POWER_IN_WORDS
    for index, state in enumerate(states):
        if _disputed(word, index):
            syllables = [reading[index] for reading, _ in candidates]
            for row, chance in enumerate(polyphone_model().probabilities(state, syllables)):
                weights[row] *= (chance + _MODEL_FLOOR) ** power
    weighed = ranked(zip((reading for reading, _ in candidates), weights, strict=True))
    return mixed(weighed, candidates, _PRIOR_SHARE)


def _beside_neighbours(before: str, word: str, after: str, candidates: Candidates) -> Candidates:
    """Apply what the words on either side say. They are "" at the edge of a run of characters."""
    if len(word) == 3 and word[0] == word[2] and word[1] in "一不":
        return mixed(candidates, _in_neutral_tone(candidates, 1), _NEUTRAL_IN_DOUBLED_VERB)
    if len(word) > 1:
        if word[-1] == "个":  # 一个, 两个
            return mixed(candidates, _in_neutral_tone(candidates, len(word) - 1), _NEUTRAL_GE)
        return candidates
    if spelling := _by_grammar(before, word, after):
        return mixed(candidates, _spelled_as(word, spelling), _RULE_SHARE)
    if len(candidates) > 1 and word not in _PARTICLES:
        for pair, index in ((before[-1:] + word, 1), (word + after[:1], 0)):
            if len(pair) == 2 and (listed := look_up(pair)):
                own = [WeightedReading((reading[index],), prior) for reading, prior in listed]
                candidates = mixed(candidates, own, _PAIR_SHARE)
    if before and word in _NEUTRAL_AS_SUFFIX:
        return mixed(candidates, _in_neutral_tone(candidates, 0), _NEUTRAL_AS_SUFFIX[word])
    return candidates


def _by_grammar(before: str, char: str, after: str) -> str | None:
    """The reading that a particle's neighbours call for in speech, if they call for one."""
    if char == "儿" and before:
        return "er5"
    if char == "得" and after and after[0] not in "了过":
        if part_of_speech(before) in ("v", "a"):
            return "de5"  # 写得好
        if part_of_speech(before) in ("r", "d", "") and part_of_speech(after) in ("v", "d", "p"):
            return "dei3"  # 我得走
    if char == "地" and len(before) > 1:
        manner = part_of_speech(before) in ("a", "b", "d", "i", "l", "z")
        if manner and part_of_speech(after) in ("v", "p"):
            return "de5"  # 慢慢地走
    if char == "著" and part_of_speech(before) == "v":
        return "zhe5"  # 看著, in traditional characters
    if (
        char == "只"
        and before
        and before[-1] in "这那哪每一两三几"
        and part_of_speech(after) == "n"
    ):
        return "zhi1"  # 那只猫
    if char in "了着" and before.endswith("不"):
        return "liao3" if char == "了" else "zhao2"  # 走不了, 找不着
    return None


def _joins_a_doubled_verb(earlier: str, before: str, word: str, after: str) -> bool:
    """True in 想一想 and 喜不喜欢, but not in 三选一选择题, 一天一天 or 学生不生气."""
    if len(before) != 1 or before in _NUMERALS or (earlier and earlier[-1] in _NUMERALS):
        return False
    return (word == "一" and after == before) or (word == "不" and after.startswith(before))


def _for_whom_share(before: str, after: str, later: str) -> float:
    """How often 为 is "for" by its neighbours: 为您服务, 他为国家做事, but 改名为北京."""
    if _PERSON.fullmatch(after) and not later.startswith(("的", "所")):
        return _RULE_SHARE
    takes_a_clause = part_of_speech(after) in ("n", "r") and part_of_speech(later) == "v"
    return _PREPOSITION_SHARE if takes_a_clause and part_of_speech(before) != "v" else 0.0


def _spelled_as(char: str, spelling: str) -> list[WeightedReading]:
    return [
        WeightedReading(reading, 1.0) for reading, _ in look_up(char) if str(reading[0]) == spelling
    ]


def _in_neutral_tone(candidates: Candidates, index: int) -> list[WeightedReading]:
    return [
        WeightedReading((*r[:index], r[index].with_tone(NEUTRAL), *r[index + 1 :]), prior)
        for r, prior in candidates
    ]


def _surname_share(before: str, word: str, rest: str) -> float:
    if len(word) > 1:
        if len(word) <= 3 and not look_up(word) and is_personal_name(word):
            return _LIKELY_SHARE if len(word) == 3 else _POSSIBLE_SHARE
        title = _POST.match(word[1:] + rest)
        is_cut_through = title and title.end() > len(word) - 1  # 曾经理, as 曾经 and 理
        return _POSSIBLE_SHARE if is_cut_through else 0.0
    if before.endswith("姓") and not before.endswith("百姓"):
        return _SURE_SHARE
    if word in _FUNCTION_WORDS and not (word == "任" and _FORM_OF_ADDRESS.match(rest)):
        return _POSSIBLE_SHARE if _FORM_OF_ADDRESS.match(rest) or _POST.match(rest) else 0.0
    if _FORM_OF_ADDRESS.match(rest):
        return _SURE_SHARE
    if _POST.match(rest) or before in ("老", "小"):
        return _LIKELY_SHARE
    return _UNKNOWN_NAME_SHARE


@lru_cache(maxsize=1 << 16)
def _in_taiwan(word: str, reading: Reading) -> Reading:
    if word == "和" and str(reading[0]) == "he2":  # "and"
        return _spelled_as(word, "han4")[0].reading
    return tuple(
        syllable
        if char == "法" and not _FRANCE.match(word, at)
        else taiwan_syllable(char, syllable)
        for at, (char, syllable) in enumerate(zip(word, reading, strict=True))
    )
