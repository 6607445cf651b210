"""An acoustic model's frame scores, taken apart into what is sound and what is tone."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from tonek2.align.hmm_graph import label_phones
from tonek2.errors import InputError
from tonek2.features.signal import Signal
from tonek2.models.acoustic import AcousticModel
from tonek2.text.lexicons.units import UNIT_SETS, inventory
from tonek2.text.readings.pinyin import TONES, split_tone
from tonek2.text.readings.pronunciation import TimedWord

SILENCE = 1  # the first phone of every model, and the first sound
WORST_FRAME = -6.0  # the floor of a frame's score, so that one odd frame cannot decide much
_FOREIGN_FRAME = -0.8  # what a frame of a word with no reading scores, below the best sound
# Unmatched sound scores as each frame's third and fourth best sounds do (the "on-line garbage" of
# Bourlard et al., 1994). A fixed score would not do: on music, every sound is near the best.
_RUNNERS_UP = slice(-4, -2)
_UNMATCHED_BEST = -0.02  # so that a plain pause is silence
# Those runners-up score about -1.4 in read speech, -1 in talk, and -0.5 in music and noise.
_UNCLEAR = (-0.72, -0.52)  # between these, a stretch goes from speech to no speech
_UNCLEAR_SECONDS = 1.5
_SURELY_SPEECH = -0.8


@dataclass(frozen=True)
class FrameScores:
    """Natural logs, on a language model's scale. Labels are numbered as in `Topology`.

    Attributes:
        sounds: (frames, labels of the sounds), each frame's less that of its best sound.
        tonal: (frames, labels of the model's own phones), less the same.
        is_sound: (frames,) whether the best sound is other than silence.
    """

    sounds: np.ndarray
    tonal: np.ndarray
    is_sound: np.ndarray

    @property
    def speech_frames(self) -> int:
        return int(np.count_nonzero(self.is_sound))

    @property
    def clearness(self) -> np.ndarray:
        """(frames,) from 0 in silence, noise and music, to 1 where one sound stands out."""
        return np.clip(self.sounds[:, -1] / _SURELY_SPEECH, 0, 1)


class Sounds:
    """A model's phones without their tones, and two more that stand for any sound.

    `foreign` is for a word with no reading, and `unmatched` for sound that the text leaves out.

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
        self.unmatched = self.foreign + 1

    def frame_scores(self, signal: Signal) -> FrameScores:
        """One pass of the model over the utterance."""
        tonal = self.model.scores(signal).numpy() / self.model.lm_weight
        tonal -= tonal[:, 1:].max(axis=1, keepdims=True)
        frames = len(tonal)
        by_phone = tonal[:, 1:].reshape(frames, -1, 2 * self.model.topology.states)
        by_sound = np.maximum.reduceat(by_phone, self._first_phones, axis=1)
        foreign = by_sound[:, SILENCE:].max(axis=1) + _FOREIGN_FRAME
        silence = by_sound[:, 0].max(axis=1, keepdims=True)
        unmatched = np.maximum(silence + _UNMATCHED_BEST, self._unmatched(by_sound.max(axis=2)))
        unmatched = unmatched.repeat(foreign.shape[1], axis=1)
        sounds = np.hstack([tonal[:, :1], by_sound.reshape(frames, -1), foreign, unmatched])
        return FrameScores(np.maximum(sounds, WORST_FRAME), tonal, silence[:, 0] < 0)

    def _unmatched(self, by_sound: np.ndarray) -> np.ndarray:
        """(frames, 1) scores of unmatched sound, from the (frames, sounds) scores of the others."""
        runners_up = np.sort(by_sound)[:, _RUNNERS_UP].mean(axis=1, keepdims=True)
        frames = round(_UNCLEAR_SECONDS / self.model.topology.frame_shift)
        clearness = np.interp(uniform_filter1d(runners_up, frames, axis=0), _UNCLEAR, (1, 0))
        return np.minimum(runners_up * clearness, _UNMATCHED_BEST).astype(np.float32)

    def tonal_labels(self, labels: np.ndarray, phones: np.ndarray) -> np.ndarray:
        """(frames,) labels of sounds, as the same states of the (frames,) tonal `phones`."""
        states = self.model.topology.states
        return labels + 2 * states * (phones - label_phones(labels, states))

    def tone_scores(self, scores: FrameScores, word: TimedWord) -> np.ndarray:
        """(syllables, tones) the mean log score of a frame of each syllable's last phone."""
        topology = self.model.topology
        said = word.pronunciation
        found = np.zeros((len(said.syllables), TONES))
        for row, (_, _, end) in zip(found, said.marks, strict=True):
            phone = int(end) - 1
            first, last = (round(edge / topology.frame_shift) for edge in word.edges[phone:][:2])
            sound = split_tone(said.phones[phone])[0]
            ids = [self.phone_ids.get(f"{sound}{tone}") for tone in range(1, TONES + 1)]
            if last > first and all(ids):
                by_phone = scores.tonal[first:last, 1:].reshape(last - first, topology.phones, -1)
                row[:] = by_phone[:, np.array(ids) - 1].max(axis=2).mean(axis=0)
        return found * self.model.lm_weight
