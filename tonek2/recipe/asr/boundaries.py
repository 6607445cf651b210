"""Syllable and phrase boundaries that cut down the search (Hsieh, Lyu and Lee, 1996)."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy  # it loads ndimage and signal on first use, which spares plain decoding a second
import torch
from torch import nn

from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Data, Utterance
from tonek2.errors import InputError
from tonek2.io.audio import resample
from tonek2.lattice.lattice import WordLattice
from tonek2.models.topology import Topology
from tonek2.pitch.lpc import gain_and_voicing_cues
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.recipe.asr.beam_search import IMPOSSIBLE
from tonek2.recipe.asr.frame_steps import step_lengths, step_scores
from tonek2.text.lexicons.lang import Lang
from tonek2.text.readings.pinyin import FINALS, INITIALS
from tonek2.text.word_batch import WordBatch

_SHORTEST_SYLLABLE = 8  # 10 ms frames
_LONGEST_INITIAL = 16
_GAIN_SMOOTHING = 0.8
_QUIET_DB = 8  # above an utterance's quietest frames
_PRIOR_COUNT = 10  # the weight of all syllables' durations in one syllable's

_CUES = 3  # zero crossings, low-band energy, and the first reflection coefficient
_HIDDEN_UNITS = 8
_TRAINING_UTTERANCES = 200
_TRAINING_STEPS = 300
_CHUNK_FRAMES = 50
_CHUNKS_A_STEP = 64


class VoicingNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.recurrent = nn.RNN(_CUES, _HIDDEN_UNITS, batch_first=True)
        self.output = nn.Linear(_HIDDEN_UNITS, 1)

    def forward(self, cues: torch.Tensor) -> torch.Tensor:
        """(batch, frames, cues) -> (batch, frames) log odds of voicing."""
        hidden, _ = self.recurrent(cues)
        return self.output(hidden)[..., 0]


@dataclass(frozen=True)
class BoundaryModel:
    """Finds where syllables may begin, and where phrases must end.

    Attributes:
        durations: (initials, finals, 2): a syllable's mean and standard deviation, in seconds.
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
        chosen = list(aligned)[:: max(1, len(aligned) // _TRAINING_UTTERANCES)]
        network = _train_voicing_network([data[name] for name in chosen], tracker)
        return cls(network, _syllable_durations(aligned))

    @torch.no_grad()
    def candidates(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From 16 kHz samples: (the 10 ms frames at which a syllable may begin, a pause mask)."""
        gain, cues = gain_and_voicing_cues(samples)
        gain = scipy.ndimage.gaussian_filter1d(gain, _GAIN_SMOOTHING)
        quiet = gain < np.quantile(gain, 0.05) + _QUIET_DB
        # A dip marks a join. Speech after a pause has none, so it begins where the quiet ends.
        onsets = np.flatnonzero(np.diff(quiet, prepend=True) & ~quiet)
        dips, _ = scipy.signal.find_peaks(-gain)
        voiced = self.network(torch.from_numpy(cues)[None])[0].numpy() > 0
        if self.thinned:  # the end of voicing is a surer sign, and replaces the dips near it
            ends = np.diff(voiced, prepend=False) & ~voiced
            near_end = _within(_SHORTEST_SYLLABLE, ends)
            dips = np.union1d(dips[~near_end[dips] & ~quiet[dips]], np.flatnonzero(ends))
        return np.union1d(dips, onsets), ~_within(_LONGEST_INITIAL, voiced)

    def constrained(
        self, scores: torch.Tensor, utterance: Utterance, lang: Lang, topology: Topology
    ) -> tuple[torch.Tensor, np.ndarray]:
        """Merge (frames, labels) scores into steps, which begin at candidates and are few between.

        Syllables can begin only near the candidates. That alone saves little time, as other states
        take the place of those that it removes from k2's beam; the fewer steps are what saves it.

        Returns:
            The (steps, labels) scores, and the frames in each step.
        """
        if not topology.states:
            raise InputError(
                "boundary candidates need an HMM; CTC has no frame at which a phone begins"
            )
        candidates, in_pause = self.candidates(resample(*utterance.samples()))
        scale = FRAME_SHIFT / topology.frame_shift  # from 10 ms frames to the model's
        frames = np.arange(len(scores))
        in_pause = in_pause[(frames / scale).astype(int).clip(max=len(in_pause) - 1)]
        longest = np.rint(np.where(in_pause, self.pause_step, self.step) * scale)
        marks = np.rint(candidates * scale).astype(int).clip(max=len(scores) - 1)
        lengths = step_lengths(marks[~in_pause[marks]], longest.clip(1).astype(int))

        near_candidates = candidates[:, None] + np.arange(-self.tolerance, self.tolerance + 1)
        step_starts = np.cumsum(lengths) - lengths
        barred_steps = ~np.isin(step_starts, np.rint(near_candidates * scale))
        opening_labels = topology.entry_label(_syllable_openers(lang))
        merged = step_scores(scores, lengths)
        merged.numpy()[np.ix_(barred_steps, opening_labels)] = IMPOSSIBLE
        return merged, lengths

    def without_crossings(self, lattice: WordLattice) -> WordLattice:
        """Drop words that go on after a phrase-final syllable, unless no path would be left."""
        if not self.phrase_final:
            return lattice
        no_tone = np.zeros_like(lattice.word)  # the neighbours' tones play no part here
        words = WordBatch.build(
            lattice.pronunciations, lattice.pronunciation, lattice.edges, no_tone, no_tone
        )
        mean, deviation = self.durations[words.initial, words.final].T
        ends_phrase = words.duration > mean + self.phrase_final * deviation
        word_goes_on = np.append(words.position[1:] > 0, False)[: len(mean)]
        kept = np.flatnonzero(words.word_sums(ends_phrase & word_goes_on) == 0)
        pruned = lattice.take(kept, lattice.src[kept], lattice.dst[kept])
        pruned = pruned.connected(0, lattice.final)
        return pruned if len(pruned) else lattice


def _within(frames: int, mask: np.ndarray) -> np.ndarray:
    """Which frames lie at most so many from one in the mask."""
    return scipy.ndimage.maximum_filter1d(mask, 2 * frames + 1)


def _syllable_openers(lang: Lang) -> np.ndarray:
    """The ids of the phones that can only begin a syllable."""
    codas = ("n", "r") if "ng" in lang.phone_ids else ()  # among phonemes, these end syllables too
    return np.array([lang.phone_ids[p] for p in INITIALS if p in lang.phone_ids and p not in codas])


def _syllable_durations(aligned: Aligned) -> np.ndarray:
    """`BoundaryModel.durations`, with each syllable's drawn toward that of all."""
    powers = np.arange(3)  # their sums are the count, the total, and the total of squares
    sums = np.zeros((len(INITIALS), len(FINALS), len(powers)))
    for words in map(WordBatch.of_sequence, aligned.values()):
        np.add.at(sums, (words.initial, words.final), words.duration[:, None] ** powers)
    overall = sums.sum((0, 1))
    count, total, squares = np.moveaxis(sums + _PRIOR_COUNT * overall / overall[0], 2, 0)
    mean = total / count
    return np.stack([mean, np.sqrt(squares / count - mean**2)], 2)


def _train_voicing_network(utterances: list[Utterance], tracker: str) -> VoicingNetwork:
    """Fit the network to the pitch tracker's voicing decisions."""
    rows = []  # a frame's cues, and then its target
    for utterance in utterances:
        _, cues = gain_and_voicing_cues(resample(*utterance.samples()))
        voiced = utterance.signal(tracker).voiced
        rows.append(np.column_stack([cues[: len(voiced)], voiced[: len(cues)]]))
    table = torch.from_numpy(np.concatenate(rows)).float()
    whole_chunks = len(table) // _CHUNK_FRAMES
    chunks = table[: whole_chunks * _CHUNK_FRAMES].view(-1, _CHUNK_FRAMES, _CUES + 1)
    torch.manual_seed(0)
    network = VoicingNetwork()
    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    shuffled = chunks[torch.randperm(len(chunks))].split(_CHUNKS_A_STEP)
    for batch in itertools.islice(itertools.cycle(shuffled), _TRAINING_STEPS):
        optimiser.zero_grad()
        log_odds = network(batch[..., :_CUES])
        nn.functional.binary_cross_entropy_with_logits(log_odds, batch[..., _CUES]).backward()
        optimiser.step()
    return network.eval()
