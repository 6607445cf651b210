"""The streams of a masked language model, which reads the text on both sides of a candidate."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.correct.candidates import HOTWORD, SOUND_ALIKE, Candidate, OneBest
from tonek2.io.files import PathLike
from tonek2.models.masked_lm import FOLDER_VARIABLE, MaskedModel, MaskedText, masked_model
from tonek2.models.pretrained import pretrained_folder
from tonek2.text.writing.characters import is_han, simplify
from tonek2.transcripts.segment import apply_edits

DEFAULT_LANGUAGE_MODEL = "google-bert/bert-base-chinese"
NO_LANGUAGE_MODEL = "none"

# For each character of a user's term, which the model may never have seen: the least that it gets,
# and what it is compared with. On dev, the old text's own probability told nothing more.
_HOTWORD_FLOOR, _HOTWORD_USUAL = -10.0, -8.0


@dataclass(frozen=True, eq=False)
class ContextStream:
    """Masks the characters that a candidate replaces, and asks what belongs there.

    ``context`` is the log probability of the new characters, less that of the old. ``expected`` is
    the mean of the new alone, for our own proposals: where the model expects neither, as inside an
    unfamiliar name, its preference is worth little. Both are 0 for an edit that adds or deletes.

    Attributes:
        source: the folder of a Chinese BERT, or its name on the hub. Each process loads it once.
    """

    source: str = DEFAULT_LANGUAGE_MODEL
    device: str = "cpu"
    names = ("context", "expected")

    @classmethod
    def fetched(cls, source: PathLike | None, device: str) -> "ContextStream":
        """Download the model now, and not in each worker at once; or raise `InputError`.

        None or "default" is the folder that the environment names, or else BERT on the hub.
        """
        usual = os.environ.get(FOLDER_VARIABLE) or DEFAULT_LANGUAGE_MODEL
        name = str(usual if source in (None, "", "default") else source)
        pretrained_folder(name, variable=FOLDER_VARIABLE)
        return cls(name, device)

    @classmethod
    def if_named(cls, source: PathLike | None, device: str) -> "ContextStream | None":
        """For work that reads only when it is asked to."""
        if source in (None, "", NO_LANGUAGE_MODEL):
            return None
        return cls.fetched(source, device)

    @property
    def model(self) -> MaskedModel:
        return masked_model(self.source, self.device)

    def read(self, one_best: OneBest) -> MaskedText:
        """What the model has found about a text is kept with its audio, for the next to ask."""
        texts = one_best.text_before, one_best.text, one_best.text_after
        return one_best.audio.computed((self, *texts), lambda: MaskedText(self.model, *texts))

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        scores = np.zeros((len(candidates), 2))
        judged = [
            (number, (edit.start, edit.end), edit.old, edit.new)
            for number, candidate in enumerate(candidates)
            for edit in candidate.edits
            if len(edit.old) == len(edit.new) and is_han(edit.old + edit.new)
        ]
        if not judged:
            return scores
        text = self.read(one_best)
        text.mask(span for _, span, _, _ in judged)
        for number, span, old, new in judged:
            source = candidates[number].source
            expected = text.log_probability(span, simplify(new))
            replaced = text.log_probability(span, simplify(old))
            if source == HOTWORD:
                expected = max(expected, _HOTWORD_FLOOR * len(new))
                replaced = _HOTWORD_USUAL * len(new)
            scores[number, 0] += expected - replaced
            scores[number, 1] += expected / len(new) * (source == SOUND_ALIKE)
        return scores


@dataclass(frozen=True, eq=False)
class RereadingStream:
    """Makes each promising candidate, and asks if the characters in and beside it then fit better.

    ``context`` cannot tell that: with a whole span masked, it guesses each character blind to the
    others, and it never doubts a neighbour. Others score 0, as each takes several passes.
    """

    context: ContextStream
    names = ("reread",)

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        replacements = {}
        for number, candidate in enumerate(candidates):
            if candidate.promising:
                start, end = candidate.start, candidate.end
                old, new = one_best.text, apply_edits(one_best.text, candidate.edits)
                replacements[number] = (
                    (start, end),
                    simplify(old[start:end]),
                    simplify(new[start:end]),
                )
        scores = np.zeros((len(candidates), 1))
        if replacements:
            text = self.context.read(one_best)
            scores[list(replacements), 0] = text.reread(list(replacements.values()))
        return scores
