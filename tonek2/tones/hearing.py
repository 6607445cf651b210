"""``tonek2 tones``: which tone was expected, and which was heard, syllable by syllable."""

import copy
import logging
from functools import cache

import numpy as np

from tonek2.asr.forced import MAX_ALIGNED_SECONDS, WORST_TRUE_FIT, TextAligner
from tonek2.corpus.textgrid import Interval, write_textgrid
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.io.audio import read_audio
from tonek2.io.files import PathLike
from tonek2.pitch.trackers import track_pitch
from tonek2.prosody.loading import load_scorer
from tonek2.prosody.scorer import Scorer
from tonek2.text.pronouncer import Pronouncer
from tonek2.text.transcript import Word, syllable_word
from tonek2.tones.picture import draw_tones
from tonek2.tones.syllable_loop import recognise_syllables
from tonek2.tones.syllables import HeardSyllable, gives_tones, heard_syllables

logger = logging.getLogger(__name__)


def hear_tones(
    audio: PathLike,
    text: str | None = None,
    *,
    model: PathLike | None = None,
    textgrid: PathLike | None = None,
    png: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
) -> list[HeardSyllable]:
    """Align `text` (characters or pinyin) with the audio; without it, recognise the syllables.

    `textgrid` and `png` name files to show the result in as well.
    """
    samples, rate = read_audio(audio)
    if len(samples) > MAX_ALIGNED_SECONDS * rate:
        limit = MAX_ALIGNED_SECONDS // 60
        raise InputError(f"{audio}: longer than the limit of {limit} minutes for 'tones'")
    aligner = copy.copy(_shipped_aligner())
    aligner.pronouncer = Pronouncer(pinyin_overrides)
    scorer = load_scorer(model) if model else _shipped_scorer()
    syllables = _hear(audio, samples, rate, text, aligner, scorer)
    if textgrid:
        tiers = {
            name: [Interval(s.start, s.end, str(getattr(s, name) or "")) for s in syllables]
            for name in ("character", "pinyin", "expected", "heard")
        }
        write_textgrid(textgrid, tiers, len(samples) / rate)
    if png:
        spans = [(s.start, s.end, s.pinyin, s.heard) for s in syllables]
        draw_tones(png, track_pitch(samples, rate), spans)
    return syllables


def _hear(
    audio: PathLike,
    samples: np.ndarray,
    rate: int,
    text: str | None,
    aligner: TextAligner,
    scorer: Scorer,
) -> list[HeardSyllable]:
    signal = Signal.from_samples(samples, rate, aligner.tracker)
    if not signal.voiced.any():
        if text is None:
            return []
        raise InputError(f"{audio}: there is no voiced speech in it")
    if text is None:
        words = list(map(syllable_word, recognise_syllables(signal, aligner.sounds)))
    else:
        words = _words_of(text, aligner)
    aligned = aligner.align_each(signal, [words])[0]
    if aligned is None:
        raise InputError(f"{audio}: the text does not fit the audio")
    # A syllable or two give too few frames to judge the fit by.
    if text is not None and len(words) > 2 and aligned.fit < WORST_TRUE_FIT:
        logger.warning("%s: the text fits the audio poorly; is it what was said?", audio)
    if scorer.tracker != aligner.tracker:
        signal = Signal.from_samples(samples, rate, scorer.tracker)
    has_tones = text is not None and gives_tones([word.text for word in words])
    return heard_syllables(signal, aligned.words, scorer, has_tones)


def _words_of(text: str, aligner: TextAligner) -> list[Word]:
    words = aligner.words(text)
    if not any(word.forms for word in words):
        raise InputError(f"'{text}' has no Chinese characters, and is not pinyin")
    if unknown := [word.text for word in words if not word.forms]:
        logger.warning("no tones for %s", " ".join(unknown))
    return words


@cache
def _shipped_aligner() -> TextAligner:
    return TextAligner()


@cache
def _shipped_scorer() -> Scorer:
    return load_scorer("shipped")
