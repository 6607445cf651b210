"""A tiny Kaldi system on hummed tones. Each word of its first pass is wrong in tone alone."""

from pathlib import Path

import numpy as np
import soundfile

import tonek2
from tonek2.io.files import write_lines
from tonek2.io.text import read_table
from tonek2.lattice.formats.kaldi_model import write_transitions
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.writing import write_lattices
from tonek2.models.topology import Topology
from tonek2.ragged import Ragged
from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.units import inventory

WORDS = "妈麻马骂"
LEXICON = [(word, ("m", f"a{tone}")) for tone, word in enumerate(WORDS, 1)] + [
    ("妈妈", ("m", "a1", "m", "a5")),
    ("吗", ("m", "a5")),
    ("蚂", ("m", "a3")),
    ("麻烦", ("m", "a2", "f", "an2")),
    ("OK", ("oo", "ou1", "k", "ei4")),
    ("<UNK>", ("sil",)),
]
LANG = Lang.from_lexicon(LEXICON, inventory("initial-final"))
TOPOLOGY = Topology(len(LANG.phones) - 1, 1, 0.01)
CONTOURS = {1: [2, 2, 2], 2: [-4, 0, 5], 3: [1, -5, 1], 4: [5, 0, -4]}
PAUSE, INITIAL, FINAL = 12, 6, 24  # frames


def hum(f0, rate=16_000):
    """Harmonics at a pitch given every 10 ms; 0 is silence."""
    pitch = np.asarray(f0, float)[(np.arange(len(f0) * rate // 100) * 100 // rate)]
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    voice = sum(np.sin(k * phase) / k for k in range(1, 7)) * (pitch > 0)
    return (0.2 * voice + np.random.default_rng(0).normal(0, 1e-3, len(voice))).astype(np.float32)


def frame_labels(timed_phones):
    """Transition ids for (phone, frames) pairs."""
    entries = [(2 * LANG.phone_ids[phone] - 1, frames) for phone, frames in timed_phones]
    return [entry + (i > 0) for entry, frames in entries for i in range(frames)]


def make_lattice(name, arcs, **extra):
    """From (src, dst, word id, graph, acoustic, labels) rows."""
    src, dst, word, graph, acoustic = (np.array([arc[i] for arc in arcs]) for i in range(5))
    return Lattice(
        id=name,
        src=src,
        dst=dst,
        word=word,
        graph=graph * 1.0,
        acoustic=acoustic * 1.0,
        labels=Ragged.from_rows([arc[5] for arc in arcs]),
        **extra,
    ).connected(0, dst.max())


def all_paths(lattice, state=0):
    if state == lattice.final:
        return [[]] if len(lattice) else []
    arcs = np.flatnonzero(lattice.src == state)
    return [[arc, *rest] for arc in arcs for rest in all_paths(lattice, lattice.dst[arc])]


def path_table(lattice, labels=False):
    """Every path's (words, graph cost, acoustic cost), sorted."""
    return sorted(
        (
            tuple(lattice.symbols[w] if lattice.symbols else w for w in lattice.word[path] if w),
            round(lattice.graph[path].sum(), 2),
            round(lattice.acoustic[path].sum(), 2),
            *([tuple(lattice.labels[np.array(path)].flat())] if labels else []),
        )
        for path in all_paths(lattice)
    )


def texts(path):
    return {name: text.split() for name, text in read_table(path).items()}


class ToySystem:
    def __init__(self, root: Path):
        self.root, self.data, self.lang = root, root / "data", root / "lang"
        self.transitions, self.archive = root / "transitions.txt", root / "lat.1.gz"
        self.model = root / "backoff.safetensors"
        self.truth, self.first_pass, self.lattices = {}, {}, []
        self._word_ctm, self._phone_ctm = [], []
        random = np.random.default_rng(0)
        for index in range(24):
            self._add(
                f"u{index:02d}", random.permutation([1, 2, 3, 4]), 110 + 90 * (index % 2), random
            )
        LANG.write(self.lang)
        write_transitions(self.transitions, TOPOLOGY.transitions(), LANG.phones)
        write_lattices(self.lattices, self.archive, "kaldi")
        write_lines(self.data / "wav.scp", (f"{name} {root / name}.wav" for name in self.truth))
        write_lines(self.data / "text", (" ".join([name, *w]) for name, w in self.truth.items()))
        write_lines(self.data / "utt2spk", (f"{n} s{i % 2}" for i, n in enumerate(self.truth)))
        write_lines(root / "words.ctm", self._word_ctm)
        write_lines(root / "phones.ctm", self._phone_ctm)
        self.ctms = {"word_ctm": root / "words.ctm", "phone_ctm": root / "phones.ctm"}
        tonek2.train_scorer(self.data, self.model, **self.ctms)
        self.system = {"lang": self.lang, "kaldi_model": self.transitions, "model": self.model}

    def rescore(self, out, lattices=None, data=None, **changes):
        arguments = self.system | changes
        return tonek2.rescore_lattices(
            data or self.data, lattices or self.archive, out, **arguments
        )

    def nearly_right(self, name):
        """Spikes are placed with the first pass's help, so they need one that is mostly right."""
        return [*self.truth[name][:3], self.first_pass[name][3]]

    def flags(self):
        return ["--data", self.data, "--lang", self.lang, "--kaldi-model", self.transitions]

    def _add(self, name, tones, register, random):
        silence = frame_labels([("sil", PAUSE)])
        f0, arcs = [0.0] * PAUSE, [(0, 1, 0, 0, 0, silence)]
        for position, tone in enumerate(tones, 1):
            start = len(f0) / 100
            shape = CONTOURS[tone] + random.normal(0, 0.4, 3)
            contour = np.interp(np.arange(-INITIAL, FINAL), [0, FINAL / 2, FINAL], shape)
            f0 += [*(register * 2 ** (contour / 12)), *[0.0] * PAUSE]
            self._word_ctm.append(f"{name} 1 {start:.2f} 0.30 {WORDS[tone - 1]}")
            self._phone_ctm += [
                f"{name} 1 {start:.2f} 0.06 m",
                f"{name} 1 {start + 0.06:.2f} 0.24 a{tone}",
            ]
            for other, word in enumerate(WORDS, 1):
                labels = frame_labels([("m", INITIAL), (f"a{other}", FINAL)]) + silence
                graph = 1.0 if other == tone % 4 + 1 else 1.25
                arcs.append((position, position + 1, LANG.word_ids[word], graph, 100.0, labels))
        soundfile.write(self.root / f"{name}.wav", hum(f0), 16_000)
        self.truth[name] = [WORDS[tone - 1] for tone in tones]
        self.first_pass[name] = [WORDS[tone % 4] for tone in tones]
        self.lattices.append(make_lattice(name, arcs))
