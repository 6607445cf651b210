"""What rescoring records of each utterance, so that the report needs neither audio nor model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tonek2.features.signal import Signal
from tonek2.pitch.processing import NORMALISED, REFERENCE_HZ, SEMITONES
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.prosody.scorer import Scorer
from tonek2.text.pronunciation import TimedWord
from tonek2.text.sandhi import syllable_characters
from tonek2.text.word_batch import WordBatch

DETAILS, SUMMARY = "details.jsonl.gz", "summary.json"
F0_STEP = 2  # frames between the F0 values kept
_CONTOUR = np.linspace(0.1, 0.9, 6)


def describe(
    signal: Signal,
    first_pass: Sequence[TimedWord],
    rescored: Sequence[TimedWord],
    scorers: Sequence[Scorer],
) -> dict[str, Any]:
    before, after = WordBatch.of_sequence(first_pass), WordBatch.of_sequence(rescored)
    frames = (
        before.middle[:, None] + np.outer(before.end - before.middle, _CONTOUR)
    ) / FRAME_SHIFT - 0.5
    contours = np.interp(frames, np.arange(len(signal)), signal.pitch[:, NORMALISED])
    heard = scorers[0].tone_posteriors(signal, before).argmax(1) + 1 if len(frames) else before.tone
    details = {
        "before": _syllables(before)
        | {
            "left": before.left_tone.tolist(),
            "heard": heard.tolist(),
            "contours": contours.round(1).tolist(),
        },
        "levels": [level for scorer in scorers for level in scorer.levels(after)],
    }
    if [w.pronunciation.word for w in first_pass] != [w.pronunciation.word for w in rescored]:
        f0 = REFERENCE_HZ * 2 ** (signal.pitch[:, SEMITONES] / 12) * signal.voiced
        details |= {"after": _syllables(after), "f0": np.rint(f0[::F0_STEP]).astype(int).tolist()}
    return details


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
