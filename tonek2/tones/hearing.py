"""``tonek2 tones``: which tone was expected, and which was heard, syllable by syllable."""

import logging

from tonek2.align.checker import Checker, one_recording, segments_of
from tonek2.align.syllables import DEFAULT_THRESHOLD, HeardSyllable
from tonek2.corpus.textgrid import Interval, write_textgrid
from tonek2.errors import InputError
from tonek2.io.claims import writes
from tonek2.io.files import PathLike
from tonek2.tones.picture import draw_tones

logger = logging.getLogger(__name__)


@writes("textgrid", "png")
def hear_tones(
    audio: PathLike,
    text: PathLike | None = None,
    *,
    model: PathLike | None = None,
    textgrid: PathLike | None = None,
    png: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    device: str = "cpu",
) -> list[HeardSyllable]:
    """Give every syllable's times, its expected and heard tones, and whether it is flagged.

    Where the text and the audio disagree, a warning says so.

    Args:
        audio: an audio or video file, of any length.
        text: characters or pinyin, or the `Path` of a file of them, such as subtitles. With
            None, the syllables are recognised.
        model: a scorer's file, or ``large``. None is the shipped one.
        textgrid: a file to write a Praat TextGrid to.
        png: a file to draw the pitch in.
        pinyin_overrides: a file of readings that replace ours.
        threshold: the probability of a wrong tone from which a syllable is flagged.
        device: where a large model runs.
    """
    utterance = one_recording(audio)
    segments = None if text is None else segments_of(text)
    checker = Checker(model, None, pinyin_overrides, threshold, device)
    try:
        hearing = checker.check(utterance, segments)
    except InputError as error:
        if str(audio) in str(error):
            raise
        raise InputError(f"{audio}: {error}") from error
    syllables = hearing.syllables
    if text is not None and not syllables:
        raise InputError(f"'{text}' has no Chinese characters, and is not pinyin")
    if hearing.foreign:
        logger.warning("no tones for %.200s", " ".join(dict.fromkeys(hearing.foreign)))
    if hearing.problem:
        logger.warning("%s: %s", audio, hearing.problem)
    if textgrid:
        said = sorted((s for s in syllables if s.end > s.start), key=lambda s: s.start)
        tiers = {
            name: [Interval(s.start, s.end, str(getattr(s, name) or "")) for s in said]
            for name in ("character", "pinyin", "expected", "heard")
        }
        tiers["flagged"] = [Interval(s.start, s.end, "!") for s in said if s.flagged]
        write_textgrid(textgrid, tiers, hearing.duration)
    if png:
        draw_tones(png, utterance, syllables)
    return syllables
