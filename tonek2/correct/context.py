"""The streams of a masked language model, which reads the text on both sides of a candidate."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.correct.candidates import HOTWORD, SOUND_ALIKE, Candidate, OneBest
from tonek2.io.files import PathLike
from tonek2.models.masked_lm import FOLDER_VARIABLE, MaskedModel, MaskedText, masked_model
from tonek2.models.pretrained import pretrained_folder
from tonek2.text.writing.characters import is_han, simplify
from tonek2.transcripts.segment import Edit, apply_edits

DEFAULT_LANGUAGE_MODEL = "google-bert/bert-base-chinese"
NO_LANGUAGE_MODEL = "none"

# For each character of a user's term, which the model may never have seen: the least that it gets,
# and the usual for the text that it replaces. On dev, that text's own was best counted by half.
_HOTWORD_FLOOR, _HOTWORD_USUAL = -10.0, -8.0


@dataclass(frozen=True, eq=False)
class ContextStream:
    """Masks the characters that a candidate replaces, and asks what belongs there.

    ``context`` is the log probability of the new characters, less that of the old. ``expected`` is
    the mean of the new alone, for our own proposals: where the model expects neither, as inside an
    unfamiliar name, its preference is worth little. Both are 0 for an edit that adds or deletes,
    unless its proposer says how far it is `expected`.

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

    def read(self, one_best: OneBest, text: str | None = None) -> MaskedText:
        """The 1-best's text, or another in its place.

        What the model has found about a text is kept with its audio, for the next to ask.
        """
        texts = one_best.text_before, text or one_best.text, one_best.text_after
        return one_best.audio.computed((self, *texts), lambda: MaskedText(self.model, *texts))

    def gains(self, one_best: OneBest, candidates: Sequence[Candidate]) -> np.ndarray:
        scores = np.zeros((len(candidates), 2))
        judged = [[edit for edit in x.edits if _can_judge(edit, x)] for x in candidates]
        if not any(judged):
            return scores
        text = self.read(one_best)
        text.mask((edit.start, edit.end) for edits in judged for edit in edits)
        for row, candidate, edits in zip(scores, candidates, judged, strict=True):
            old = [text.log_probability((e.start, e.end), simplify(e.old)) for e in edits]
            new = [_log_probability_of_new(text, edit) for edit in edits]
            if edits and candidate.source == HOTWORD:
                length = sum(len(edit.new) for edit in edits)
                row[0] = max(sum(new), _HOTWORD_FLOOR * length)
                row[0] -= (sum(old) + _HOTWORD_USUAL * length) / 2
            elif edits:
                row[0] = np.logaddexp(sum(new), candidate.expected) - sum(old)
            if candidate.source == SOUND_ALIKE:
                row[1] = sum(x / len(edit.new) for x, edit in zip(new, edits, strict=True))
        return scores


def _can_judge(edit: Edit, candidate: Candidate) -> bool:
    """The model fills a mask with one character. For other texts, their proposer must vouch."""
    return is_han(edit.old) and (_fills_its_masks(edit) or candidate.expected > -math.inf)


def _fills_its_masks(edit: Edit) -> bool:
    return len(edit.old) == len(edit.new) and is_han(edit.new)


def _log_probability_of_new(text: MaskedText, edit: Edit) -> float:
    if not _fills_its_masks(edit):
        return -math.inf
    return text.log_probability((edit.start, edit.end), simplify(edit.new))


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
