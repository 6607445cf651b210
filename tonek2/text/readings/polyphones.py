"""A network's view of which reading a character has in its sentence."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tonek2.text.readings.pinyin import Syllable, parse_syllable


class PolyphoneModel:
    """g2pM's network (Park and Lee, 2020), which says which reading a sentence calls for.

    It is a bidirectional LSTM over characters, then two layers that score toned syllables. g2pM
    itself returns only its best guess. We need probabilities, so we run its weights ourselves.
    """

    def __init__(self) -> None:
        from g2pM import g2pM

        self._g2pm = model = g2pM.G2pM()
        self._unknown_id = model.char2idx[g2pM.UNK_TOKEN]
        self._start_id = model.char2idx[g2pM.BOS_TOKEN]
        self._end_id = model.char2idx[g2pM.EOS_TOKEN]
        self._classes = {parse_syllable(name): index for index, name in model.idx2class.items()}
        # Axis 0 is the direction: forward, then backward.
        self._input_weights = np.stack([model.weight_ih.T, model.weight_ih_reverse.T])
        self._state_weights = np.stack([model.weight_hh.T, model.weight_hh_reverse.T])
        self._biases = np.stack(
            [model.bias_ih + model.bias_hh, model.bias_ih_reverse + model.bias_hh_reverse]
        )[:, None]

    def knows(self, char: str) -> bool:
        return char in self._g2pm.char2idx and len(self._g2pm.cedict.get(char, ())) > 1

    def encode(self, text: str) -> np.ndarray:
        """The state of each character in its sentence, as (len(text), 2 * hidden)."""
        inner = (self._g2pm.char2idx.get(char, self._unknown_id) for char in text)
        embedded = self._g2pm.embeddings[[self._start_id, *inner, self._end_id]]
        # (direction, step, 4 * hidden); the backward direction reads the sentence reversed.
        inputs = np.stack([embedded, embedded[::-1]]) @ self._input_weights + self._biases
        hidden = self._state_weights.shape[1]
        input_gate, forget_gate, cell_gate, output_gate = (
            np.s_[..., gate * hidden : (gate + 1) * hidden] for gate in range(4)
        )
        state = np.zeros((2, 1, hidden), np.float32)
        cell = np.zeros_like(state)
        states = np.empty((2, len(embedded), hidden), np.float32)
        for step in range(len(embedded)):
            gates = inputs[:, step : step + 1] + state @ self._state_weights
            opened = 0.5 + 0.5 * np.tanh(0.5 * gates)  # the sigmoid
            cell = opened[forget_gate] * cell + opened[input_gate] * np.tanh(gates[cell_gate])
            state = opened[output_gate] * np.tanh(cell)
            states[:, step : step + 1] = state
        # Leave out the start and end symbols.
        return np.concatenate([states[0], states[1, ::-1]], axis=1)[1:-1]

    def probabilities(self, state: np.ndarray, syllables: Sequence[Syllable]) -> list[float]:
        """The probability of each syllable. One that g2pM lacks gets 0.

        Args:
            state: a character's row of `encode`.
            syllables: that character's readings.
        """
        logits = self._g2pm.fc_layer(state)
        odds = np.exp(logits - logits.max())
        total = float(odds.sum())
        return [
            float(odds[self._classes[syllable]]) / total if syllable in self._classes else 0.0
            for syllable in syllables
        ]


@cache
def polyphone_model() -> PolyphoneModel:
    return PolyphoneModel()
