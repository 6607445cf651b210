"""The streams of a masked language model, which reads the text on both sides of a change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tonek2.features.signal import Audio
from tonek2.models.masked_lm import FOLDER_VARIABLE, MaskedModel, MaskedText, masked_model
from tonek2.models.pretrained import pretrained_folder
from tonek2.streams.stream import HOTWORD, SOUND_ALIKE, ChangeStream, Choices
from tonek2.text.writing.characters import is_han, simplify
from tonek2.transcripts.segment import apply_edits

DEFAULT_LANGUAGE_MODEL = "google-bert/bert-base-chinese"

# For each character of a user's term, which the model may never have seen: the least that it gets,
# and what it is compared with. On dev, the old text's own probability told nothing more.
_HOTWORD_FLOOR, _HOTWORD_USUAL = -10.0, -8.0


@dataclass(frozen=True, eq=False)
class ContextStream(ChangeStream):
    """Masks the characters that a change replaces, and asks what belongs there.

    ``context`` is the log probability of the new characters, less that of the old. ``expected`` is
    the mean of the new alone, for our own proposals: where the model expects neither, as inside an
    unfamiliar name, its preference is worth little. Both are 0 for an edit that adds or deletes.

    Attributes:
        source: the folder of a Chinese BERT, or its name on the hub. Each process loads it once.
    """

    source: str = DEFAULT_LANGUAGE_MODEL
    device: str = "cpu"
    names = ("context", "expected")

    @property
    def model(self) -> "MaskedModel":
        return masked_model(self.source, self.device)

    def fetch(self) -> None:
        """Download the model if need be, or raise `InputError`."""
        pretrained_folder(self.source, variable=FOLDER_VARIABLE)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [1.0, 0.0]

    def read(self, audio: Audio, before: str, text: str, after: str) -> "MaskedText":
        """What the model has found about a text is kept with its audio, for the next to ask."""
        key = (self, before, text, after)
        return audio.computed(key, lambda: MaskedText(self.model, before, text, after))

    def judge(self, choices: Choices) -> np.ndarray:
        text = self.read(choices.audio, choices.text_before, choices.answer, choices.text_after)
        judged = [
            (number, (edit.start, edit.end), edit.old, edit.new)
            for number, change in enumerate(choices.changes)
            for edit in change.edits
            if len(edit.old) == len(edit.new) and is_han(edit.old + edit.new)
        ]
        text.mask(span for _, span, _, _ in judged)
        scores = np.zeros((len(choices.changes), 2))
        for number, span, old, new in judged:
            source = choices.changes[number].source
            expected = text.log_probability(span, simplify(new))
            replaced = text.log_probability(span, simplify(old))
            if source == HOTWORD:
                expected = max(expected, _HOTWORD_FLOOR * len(new))
                replaced = _HOTWORD_USUAL * len(new)
            scores[number, 0] += expected - replaced
            scores[number, 1] += expected / len(new) * (source == SOUND_ALIKE)
        return scores


@dataclass(frozen=True, eq=False)
class RereadingStream(ChangeStream):
    """Makes each promising change, and asks if the characters in and beside it then fit better.

    ``context`` cannot tell that: with a whole span masked, it guesses each character blind to the
    others, and it never doubts a neighbour. Other changes score 0, as each takes several passes.
    """

    context: ContextStream
    names = ("reread",)

    def default_weights(self, for_text: bool) -> Sequence[float]:
        return [0.5]

    def judge(self, choices: Choices) -> np.ndarray:
        answer = choices.answer
        text = self.context.read(choices.audio, choices.text_before, answer, choices.text_after)
        replacements = {}
        for number, change in enumerate(choices.changes):
            if change.promising and change.edits:
                start, end = change.edits[0].start, change.edits[-1].end
                new = apply_edits(answer, change.edits)[start:end]
                replacements[number] = ((start, end), simplify(answer[start:end]), simplify(new))
        scores = np.zeros((len(choices.changes), 1))
        scores[list(replacements), 0] = text.reread(list(replacements.values()))
        return scores
