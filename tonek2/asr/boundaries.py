"""Syllable and phrase boundaries that cut down the search (Hsieh, Lyu and Lee, 1996)."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import nn

from tonek2.asr.search import IMPOSSIBLE
from tonek2.asr.steps import step_lengths, step_scores
from tonek2.asr.topology import Topology
from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio import resample
from tonek2.lattice.lattice import WordLattice
from tonek2.pitch.lpc import gain_and_voicing_cues
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.lang import Lang
from tonek2.text.pinyin import FINALS, INITIALS
from tonek2.text.word_batch import WordBatch

_MIN_SYLLABLE, _LONGEST_INITIAL = 8, 16  # frames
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
    masks: whether the candidates constrain the search.
    tolerance: how many 10 ms frames from a candidate a syllable may begin.
    step, pause_step: the most 10 ms frames searched as one, in speech and in pauses.
    thinned: whether the voicing network thins out the gain's dips.
    phrase_final: how many deviations make a syllable the last of a phrase; 0 for no limit.
    """

    network: VoicingNetwork
    durations: np.ndarray
    masks: bool = True
    tolerance: int = 4
    step: int = 2
    pause_step: int = 6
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
    def candidates(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(the 10 ms frames at which a syllable may begin, which frames lie in a pause)."""
        gain, cues = gain_and_voicing_cues(samples)
        gain = scipy.ndimage.gaussian_filter1d(gain, 0.8)
        quiet = gain < np.quantile(gain, 0.05) + 8
        # A dip marks a join. Speech after a pause has none, so it begins where the quiet ends.
        onsets = np.flatnonzero(np.diff(quiet, prepend=True) & ~quiet)
        dips = scipy.signal.find_peaks(-gain)[0]
        voiced = self.network(torch.from_numpy(cues)[None])[0].numpy() > 0
        if self.thinned:
            falls = np.diff(voiced, prepend=False) & ~voiced
            near = scipy.ndimage.maximum_filter1d(falls, 2 * _MIN_SYLLABLE + 1)
            dips = np.union1d(dips[~near[dips] & ~quiet[dips]], np.flatnonzero(falls))
        pause = ~scipy.ndimage.maximum_filter1d(voiced, 2 * _LONGEST_INITIAL + 1)
        return np.union1d(dips, onsets), pause

    def constrained(
        self, scores: torch.Tensor, utterance: Utterance, lang: Lang, topology: Topology
    ) -> tuple[torch.Tensor, np.ndarray]:
        """(scores for steps that begin at the candidates and are few between, each step's frames).

        Syllables can begin only near the candidates. That alone saves little time, as other states
        take the place of those that it removes from k2's beam; the fewer steps are what saves it.
        """
        if not topology.states:
            raise InputError(
                "boundary candidates need an HMM; CTC has no frame at which a phone begins"
            )
        candidates, pause = self.candidates(resample(*utterance.samples()))
        scale, frames = FRAME_SHIFT / topology.frame_shift, np.arange(len(scores))
        pause = pause[(frames / scale).astype(int).clip(max=len(pause) - 1)]
        longest = np.rint(np.where(pause, self.pause_step, self.step) * scale).clip(1).astype(int)
        marks = np.rint(candidates * scale).astype(int).clip(max=len(scores) - 1)
        lengths = step_lengths(marks[~pause[marks]], longest)
        near = candidates[:, None] + np.arange(-self.tolerance, self.tolerance + 1)
        barred = ~np.isin(np.cumsum(lengths) - lengths, np.rint(near * scale))
        merged = step_scores(scores, lengths)
        merged.numpy()[np.ix_(barred, topology.entry_label(_syllable_openers(lang)))] = IMPOSSIBLE
        return merged, lengths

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


def _syllable_openers(lang: Lang) -> np.ndarray:
    codas = ("n", "r") if "ng" in lang.phone_ids else ()  # among phonemes, these end syllables too
    return np.array([lang.phone_ids[p] for p in INITIALS if p in lang.phone_ids and p not in codas])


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
