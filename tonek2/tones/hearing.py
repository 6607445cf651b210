"""``tonek2 tones``: which tone was expected, and which was heard, syllable by syllable."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from tonek2.asr.acoustic import AcousticModel, load_acoustic_model
from tonek2.asr.align import Aligner
from tonek2.asr.graphs import with_topology, word_loop
from tonek2.asr.require import k2
from tonek2.asr.search import Beams, search
from tonek2.asr.topology import Topology
from tonek2.corpus.textgrid import Interval, write_textgrid
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.audio import read_audio
from tonek2.io.files import PathLike
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.tools import path_words
from tonek2.pitch.trackers import track_pitch
from tonek2.prosody.loading import SHIPPED_ALIGNER, load_scorer
from tonek2.prosody.scorer import Scorer
from tonek2.text.lang import UNKNOWN, Lang
from tonek2.text.lexicon import pinyin_lang, spoken_forms
from tonek2.text.normalise import is_han
from tonek2.text.pinyin import TONES, parse_syllable, split_tone
from tonek2.text.pronunciation import TimedWord
from tonek2.text.readings import Reading, guess_readings, mandarin_syllables, parse_reading
from tonek2.text.sandhi import syllable_characters
from tonek2.text.segment import segment
from tonek2.text.units import SILENCE, spell
from tonek2.text.word_batch import WordBatch
from tonek2.tones.picture import draw_tones

MAX_SECONDS = 600  # alignment takes memory in proportion to frames times words
_UNITS = "initial-final"
_SYLLABLE_SCORE = -4.0
_SLOW_SYLLABLE = 0.3  # seconds; nine sentences in ten are faster

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class HeardSyllable:
    """Times are in seconds, and tones run from 1 to 5 (neutral).

    Attributes:
        pinyin: with the expected tone, or the heard one if none is expected.
        expected: the text's tone after sandhi. None without a text, or for toneless pinyin.
        posteriors: of tones 1 to 5. The expected tone has no say in them.
    """

    start: float
    end: float
    pinyin: str
    expected: int | None
    heard: int
    posteriors: list[float]
    character: str | None


def hear_tones(
    audio: PathLike,
    text: str | None = None,
    *,
    model: PathLike | None = None,
    textgrid: PathLike | None = None,
    png: PathLike | None = None,
) -> list[HeardSyllable]:
    """Align `text` (characters or pinyin) with the audio; without it, recognise the syllables.

    `textgrid` and `png` name files to show the result in as well.
    """
    samples, rate = read_audio(audio)
    syllables = _hear(audio, samples, rate, text, str(model or "shipped"))
    if textgrid:
        tiers = {
            name: [Interval(s.start, s.end, str(getattr(s, name) or "")) for s in syllables]
            for name in ("character", "pinyin", "expected", "heard")
        }
        write_textgrid(textgrid, tiers, len(samples) / rate)
    if png:
        draw_tones(
            png,
            track_pitch(samples, rate),
            [(s.start, s.end, s.pinyin, s.heard) for s in syllables],
        )
    return syllables


def _hear(
    audio: PathLike, samples: np.ndarray, rate: int, text: str | None, model: str
) -> list[HeardSyllable]:
    acoustic, scorer = _models(model)
    if len(samples) > MAX_SECONDS * rate:
        raise InputError(
            f"{audio}: longer than the limit of {MAX_SECONDS // 60} minutes for 'tones'"
        )
    signal = Signal.from_samples(samples, rate, acoustic.tracker)
    if not signal.voiced.any():
        if text is None:
            return []
        raise InputError(f"{audio}: there is no voiced speech in it")
    words = _recognised(signal, acoustic) if text is None else _words_of(text)
    if not words:
        return []
    aligned = _aligned(signal, words, acoustic)
    if aligned is None:
        raise InputError(f"{audio}: the text does not fit the audio")
    if scorer.tracker != acoustic.tracker:
        signal = Signal.from_samples(samples, rate, scorer.tracker)
    return _heard(
        aligned,
        scorer.heard_posteriors(signal, WordBatch.of_sequence(aligned)),
        text is not None and any(is_han(word) or split_tone(word)[1] for word in words),
    )


def _words_of(text: str) -> list[str]:
    spelled = text.translate(str.maketrans(dict.fromkeys(",.!?;'-，。！？；、", " "))).split()
    words = spelled if parse_reading(spelled) else segment(text)
    if not any(_readings(word) for word in words):
        raise InputError(
            f"'{text}' has no Chinese characters, and is not pinyin with spaces between syllables"
        )
    return words


def _readings(word: str) -> list[Reading]:
    if is_han(word):
        return spoken_forms(word, guess_readings(word)) if guess_readings(word) else []
    return [(syllable,)] if (syllable := parse_syllable(word)) else []


def _aligned(signal: Signal, words: list[str], acoustic: AcousticModel) -> list[TimedWord] | None:
    """Any tone may match here: a wrong one must not bend the times that will reveal it."""
    words = [
        word if is_han(word) or not _readings(word) else str(_readings(word)[0][0])
        for word in words
    ]
    lexicon = [(word, spell(reading, _UNITS)) for word in set(words) for reading in _readings(word)]
    lang = Lang.from_lexicon([(UNKNOWN, (SILENCE,)), *sorted(lexicon)], acoustic.phones[1:])
    if unknown := [word for word in words if not _readings(word)]:
        logger.warning("no tones for %s", " ".join(unknown))
    aligner = Aligner(_Toneless(acoustic), lang)
    path = aligner.occupancies([(signal, words)])[0]
    return path and aligner.timed_words(words, path)


class _Toneless:
    """An acoustic model whose tonal phones score nearly as well as their best tone does."""

    _OWN_TONE = 0.1  # enough to choose among a polyphone's readings

    def __init__(self, model: AcousticModel) -> None:
        self._model, self.phones, self.tracker = model, model.phones, model.tracker
        self.topology, self.lm_weight = model.topology, model.lm_weight

    def scores(self, signal: Signal, labels: Any = None) -> Any:
        scores, width = self._model.scores(signal), 2 * self.topology.states
        by_phone, first = scores[:, 1:].view(len(scores), -1, width), 0
        for _, group in itertools.groupby(self.phones[1:], lambda phone: split_tone(phone)[0]):
            tones = by_phone[:, first : first + len(list(group))]
            tones.lerp_(tones.amax(1, keepdim=True).expand_as(tones), 1 - self._OWN_TONE)
            first += tones.shape[1]
        return scores if labels is None else scores[:, labels.long()]


def _recognised(signal: Signal, acoustic: AcousticModel) -> list[str]:
    """A slow syllable has frames enough to pay for being split, so each frame counts for less.

    The tempo comes from a first search that is slow to split.
    """
    scores = acoustic.scores(signal) / acoustic.lm_weight
    syllables, seconds = _best_syllables(scores / 2, acoustic.topology)
    scale = _SLOW_SYLLABLE * len(syllables) / seconds if syllables else 1.0
    return _best_syllables(scores * float(np.clip(scale, 0.25, 1)), acoustic.topology)[0]


def _best_syllables(scores: Any, topology: Topology) -> tuple[list[str], float]:
    """(the syllables of the best path, the seconds that they take)."""
    lang, graph = _syllable_loop(topology)
    found = search(graph, [scores], Beams(25.0, 0.01, 5000))
    lattice = lattices_from_dict(fsa_as_dict(found), [""])[0]
    if not (len(lattice) and lattice.labels):
        return [], 0.0
    best = lattice.best_path(lattice.cost(1.0))
    phones = topology.transitions().phone[lattice.labels[best].flat()]
    frames = np.count_nonzero(phones != lang.phone_ids[SILENCE])
    return path_words(lattice, best, lang.words), frames * topology.frame_shift


@lru_cache(maxsize=1)
def _syllable_loop(topology: Topology) -> tuple[Lang, Any]:
    lang = pinyin_lang(
        [(s.with_tone(t),) for s in mandarin_syllables() for t in range(1, TONES + 1)], _UNITS
    )
    return lang, k2.create_fsa_vec([with_topology(word_loop(lang, _SYLLABLE_SCORE), topology)])


def _heard(
    aligned: Sequence[TimedWord], posteriors: np.ndarray, expects: bool
) -> list[HeardSyllable]:
    words = WordBatch.of_sequence(aligned)
    said = [
        (syllable, characters if is_han(p.word) else None)
        for p in words.pronunciations
        for syllable, characters in zip(
            p.syllables, syllable_characters(p.word, p.syllables), strict=True
        )
    ]
    results = []
    for i, (syllable, characters) in enumerate(said):
        heard = int(posteriors[i].argmax()) + 1
        # Where sandhi is optional, either tone is right.
        expected = (
            (heard if heard == words.other_tone[i] else int(words.tone[i])) if expects else None
        )
        times = round(float(words.start[i]), 2), round(float(words.end[i]), 2)
        rounded = [round(float(p), 4) for p in posteriors[i]]
        results.append(
            HeardSyllable(
                *times,
                str(syllable.with_tone(expected or heard)),
                expected,
                heard,
                rounded,
                characters,
            )
        )
    return results


def _models(model: str) -> tuple[AcousticModel, Scorer]:
    return _shipped() if model == "shipped" else (_shipped()[0], load_scorer(model))


@lru_cache(maxsize=1)
def _shipped() -> tuple[AcousticModel, Scorer]:
    return load_acoustic_model(SHIPPED_ALIGNER), load_scorer("shipped")
