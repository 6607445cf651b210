"""Syllable and phrase boundaries that cut down the search (Hsieh, Lyu and Lee, 1996)."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import nn

from tonek2.asr.search import IMPOSSIBLE
from tonek2.asr.topology import Topology
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio import resample
from tonek2.lattice.lattice import WordLattice
from tonek2.pitch.lpc import gain_and_voicing_cues
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.prosody.training import Aligned
from tonek2.prosody.words import WordBatch
from tonek2.text.lang import Lang
from tonek2.text.pinyin import FINALS, INITIALS

_MIN_SYLLABLE = 8  # frames
_TRAINING_UTTERANCES, _TRAINING_STEPS, _CHUNK = 200, 300, 50
_PRIOR_COUNT = 10  # the weight of all syllables' durations in one syllable's


class VoicingNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.recurrent, self.output = nn.RNN(3, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, cues: torch.Tensor) -> torch.Tensor:
        """(batch, frames, 3) -> (batch, frames) log odds of voicing."""
        return self.output(self.recurrent(cues)[0])[..., 0]


@dataclass(frozen=True)
class BoundaryModel:
    """Attributes:
    durations: the mean and standard deviation of each (initial, final), in seconds.
    masks: whether syllables may begin only within `tolerance` frames of a candidate.
    thinned: whether the voicing network thins out the gain's dips.
    phrase_final: how many deviations make a syllable the last of a phrase; 0 for no limit.
    """

    network: VoicingNetwork
    durations: np.ndarray
    masks: bool = True
    tolerance: int = 3
    thinned: bool = True
    phrase_final: float = 0.0

    @classmethod
    def train(cls, data: Data, aligned: Aligned, tracker: str) -> "BoundaryModel":
        moments = np.zeros((len(INITIALS), len(FINALS), 3))
        for words in map(WordBatch.of_sequence, aligned.values()):
            np.add.at(
                moments, (words.initial, words.final), words.duration[:, None] ** np.arange(3)
            )
        moments += _PRIOR_COUNT * moments.sum((0, 1)) / moments[..., 0].sum()
        mean, square = (moments[..., i] / moments[..., 0] for i in (1, 2))
        chosen = list(aligned)[:: max(1, len(aligned) // _TRAINING_UTTERANCES)]
        return cls(
            _taught([data[name] for name in chosen], tracker),
            np.stack([mean, np.sqrt(square - mean**2)], 2),
        )

    @torch.no_grad()
    def candidates(self, samples: np.ndarray) -> np.ndarray:
        """The 10 ms frames at which a syllable may begin, in 16 kHz samples."""
        gain, cues = gain_and_voicing_cues(samples)
        gain = scipy.ndimage.gaussian_filter1d(gain, 0.8)
        quiet = gain < np.quantile(gain, 0.05) + 8
        # A dip marks a join. Speech after a pause has none, so it begins where the quiet ends.
        onsets = np.flatnonzero(np.diff(quiet, prepend=True) & ~quiet)
        dips = scipy.signal.find_peaks(-gain)[0]
        if self.thinned:
            voiced = self.network(torch.from_numpy(cues)[None])[0].numpy() > 0
            falls = np.diff(voiced, prepend=False) & ~voiced
            near = scipy.ndimage.maximum_filter1d(falls, 2 * _MIN_SYLLABLE + 1)
            dips = np.union1d(dips[~near[dips] & ~quiet[dips]], np.flatnonzero(falls))
        return np.union1d(dips, onsets)

    def mask(
        self, scores: torch.Tensor, utterance: Utterance, lang: Lang, topology: Topology
    ) -> None:
        """Make syllable-entry labels impossible away from the candidates, in place."""
        if not self.masks:
            return
        if not topology.states:
            raise InputError(
                "boundary candidates need an HMM; CTC has no frame at which a phone begins"
            )
        near = self.candidates(resample(*utterance.samples()))[:, None] + np.arange(
            -self.tolerance, self.tolerance + 1
        )
        barred = np.ones(len(scores), bool)
        barred[
            np.rint(near * FRAME_SHIFT / topology.frame_shift).astype(int).clip(0, len(scores) - 1)
        ] = False
        codas = (
            ("n", "r") if "ng" in lang.phone_ids else ()
        )  # among phonemes, these end syllables too
        phones = [
            lang.phone_ids[phone]
            for phone in INITIALS
            if phone in lang.phone_ids and phone not in codas
        ]
        scores.numpy()[np.ix_(barred, topology.entry_label(np.array(phones)))] = IMPOSSIBLE

    def without_crossings(self, lattice: WordLattice) -> WordLattice:
        """Drop words that go on after a phrase-final syllable, unless no path would be left."""
        if not self.phrase_final:
            return lattice
        nothing = lattice.word * 0
        words = WordBatch.build(
            lattice.pronunciations, lattice.pronunciation, lattice.edges, nothing, nothing
        )
        mean, deviation = self.durations[words.initial, words.final].T
        inner = np.append(words.position[1:] > 0, False)[: len(mean)]
        kept = np.flatnonzero(
            words.word_sums(inner & (words.duration > mean + self.phrase_final * deviation)) == 0
        )
        pruned = lattice.take(kept, lattice.src[kept], lattice.dst[kept]).connected(
            0, lattice.final
        )
        return pruned if len(pruned) else lattice


def _taught(utterances: list[Utterance], tracker: str) -> VoicingNetwork:
    """Fit the network to the pitch tracker's voicing decisions."""
    rows = []
    for utterance in utterances:
        cues, voiced = (
            gain_and_voicing_cues(resample(*utterance.samples()))[1],
            utterance.signal(tracker).voiced,
        )
        rows.append(np.column_stack([cues[: len(voiced)], voiced[: len(cues)]]))
    table = torch.from_numpy(np.concatenate(rows)).float()
    chunks = table[: len(table) // _CHUNK * _CHUNK].view(-1, _CHUNK, 4)
    torch.manual_seed(0)
    network = VoicingNetwork()
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for batch in itertools.islice(
        itertools.cycle(chunks[torch.randperm(len(chunks))].split(64)), _TRAINING_STEPS
    ):
        optimiser.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(
            network(batch[..., :3]), batch[..., 3]
        ).backward()
        optimiser.step()
    return network.eval()
