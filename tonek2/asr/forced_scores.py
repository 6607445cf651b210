"""An acoustic model's frame scores, taken apart into what is sound and what is tone."""

from dataclasses import dataclass

import numpy as np

from tonek2.asr.acoustic import AcousticModel
from tonek2.asr.forced_graphs import label_phones
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.text.pinyin import split_tone
from tonek2.text.units import UNIT_SETS, inventory

SILENCE = 1  # the first phone of every model, and the first sound
WORST_FRAME = -6.0  # the floor of a frame's score, so that one odd frame cannot decide much
_FOREIGN_FRAME = -0.8  # what a frame of a word with no reading scores, below the best sound


@dataclass(frozen=True)
class FrameScores:
    """Natural logs, on a language model's scale. Labels are numbered as in `Topology`.

    Attributes:
        sounds: (frames, labels of the sounds), each frame's less that of its best sound.
        tonal: (frames, labels of the model's own phones), less the same.
        speech_frames: how many frames have a best sound other than silence.
    """

    sounds: np.ndarray
    tonal: np.ndarray
    speech_frames: int


class Sounds:
    """A model's phones without their tones, and one more that stands for any foreign sound.

    Text is aligned by sounds alone, since a wrong tone must not bend the times that will reveal it.
    """

    def __init__(self, model: AcousticModel, name: object) -> None:
        if not model.topology.states:
            raise InputError(f"{name}: a CTC model gives no phone times; use an HMM-GMM or a TDNN")
        self.model = model
        self.units = next((u for u in UNIT_SETS if inventory(u) == model.phones[1:]), "")
        if not self.units:
            raise InputError(f"{name}: its phones are not those of the Mandarin recipe")
        self.phone_ids = {phone: index for index, phone in enumerate(model.phones)}
        toneless = [split_tone(phone)[0] for phone in model.phones[1:]]
        # A sound's tones lie side by side in the phone table.
        is_first = [i == 0 or name != toneless[i - 1] for i, name in enumerate(toneless)]
        self._first_phones = np.flatnonzero(is_first)
        self.sound_ids = dict(zip(model.phones[1:], np.cumsum(is_first).tolist(), strict=True))
        self.foreign = len(self._first_phones) + 1

    def frame_scores(self, signal: Signal) -> FrameScores:
        """One pass of the model over the utterance."""
        tonal = self.model.scores(signal).numpy() / self.model.lm_weight
        tonal -= tonal[:, 1:].max(axis=1, keepdims=True)
        frames = len(tonal)
        by_phone = tonal[:, 1:].reshape(frames, -1, 2 * self.model.topology.states)
        by_sound = np.maximum.reduceat(by_phone, self._first_phones, axis=1)
        foreign = by_sound[:, SILENCE:].max(axis=1) + _FOREIGN_FRAME
        sounds = np.hstack([tonal[:, :1], by_sound.reshape(frames, -1), foreign])
        speech_frames = int(np.count_nonzero(by_sound[:, 0].max(axis=1) < 0))
        return FrameScores(np.maximum(sounds, WORST_FRAME), tonal, speech_frames)

    def tonal_labels(self, labels: np.ndarray, phones: np.ndarray) -> np.ndarray:
        """(frames,) labels of sounds, as the same states of the (frames,) tonal `phones`."""
        states = self.model.topology.states
        return labels + 2 * states * (phones - label_phones(labels, states))
