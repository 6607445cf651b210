"""What rescoring records of each utterance, so that the report needs neither audio nor model."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tonek2.features.signal import Signal
from tonek2.models.scorer import Scorer
from tonek2.pitch.processing import NORMALISED, REFERENCE_HZ, SEMITONES
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.readings.pronunciation import TimedWord
from tonek2.text.readings.sandhi import syllable_characters
from tonek2.text.word_batch import WordBatch
from tonek2.transcripts.segment import Edit

DETAILS = "details.jsonl.gz"
SUMMARY = "summary.json"
F0_STEP = 2  # frames between the F0 values kept
_CONTOUR_POINTS = np.linspace(0.1, 0.9, 6)  # as shares of the way through a final


def describe(
    signal: Signal,
    first_pass: Sequence[TimedWord],
    rescored: Sequence[TimedWord],
    edits: Sequence[Edit],
    scorers: Sequence[Scorer],
) -> dict[str, Any]:
    """The fields that a rescored utterance adds to its id, reference and texts.

    Returns:
        before: the first pass's syllables, as lists of one length. They hold each one's characters
            (text), toneless pinyin (base), tone, seconds (start, end), the tone before it or 0
            (left), the tone that the first scorer hears (heard), and its pitch (contours).
        levels: the backoff level that scored each syllable of the result.
        edits: with a backoff model, each has the `levels` that scored its ``old`` and ``new``
            syllables.
        after, f0: only if the words changed. The result's syllables, without the last three lists,
            and Hz at every `F0_STEP` frames, 0 where unvoiced.
    """
    before = WordBatch.of_sequence(first_pass)
    after = WordBatch.of_sequence(rescored)
    heard = before.tone
    if len(heard):
        heard = scorers[0].tone_posteriors(signal, before).argmax(axis=1) + 1  # tones count from 1
    details: dict[str, Any] = {
        "before": {
            **_syllables(before),
            "left": before.left_tone.tolist(),
            "heard": heard.tolist(),
            "contours": _contours(signal, before).round(1).tolist(),
        },
        "levels": [level for scorer in scorers for level in scorer.levels(after)],
        "edits": list(map(asdict, edits)),
    }
    if edits and (
        backoff := next((x for x in scorers if x.levels(after) or x.levels(before)), None)
    ):
        for side, words in ("old", before), ("new", after):
            levels = np.array(backoff.levels(words))
            middles = (words.start + words.end) / 2
            for edit in details["edits"]:
                inside = (edit["start_time"] <= middles) & (middles < edit["end_time"])
                edit.setdefault("levels", {})[side] = levels[inside].tolist()
    if [w.pronunciation.word for w in first_pass] != [w.pronunciation.word for w in rescored]:
        f0 = REFERENCE_HZ * 2 ** (signal.pitch[:, SEMITONES] / 12) * signal.voiced
        details |= {"after": _syllables(after), "f0": np.rint(f0[::F0_STEP]).astype(int).tolist()}
    return details


def _contours(signal: Signal, words: WordBatch) -> np.ndarray:
    """(syllables, points): pitch through each final, in semitones from the speaker's mean."""
    seconds = words.middle[:, None] + np.outer(words.end - words.middle, _CONTOUR_POINTS)
    frame_centres = (np.arange(len(signal)) + 0.5) * FRAME_SHIFT
    return np.interp(seconds, frame_centres, signal.pitch[:, NORMALISED])


def _syllables(words: WordBatch) -> dict[str, list[Any]]:
    return {
        "text": [
            char for p in words.pronunciations for char in syllable_characters(p.word, p.syllables)
        ],
        "base": [syllable.base for p in words.pronunciations for syllable in p.syllables],
        "tone": words.tone.tolist(),
        "start": words.start.round(2).tolist(),
        "end": words.end.round(2).tolist(),
    }
