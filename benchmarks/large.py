"""The large model beside the small one.

usage: python benchmarks/large.py [DATA] WORK_DIR [PART ...]

The parts are tones, rescoring, untuned, backoff, resynthesis and speed.
"""

import re
import sys
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import measure
import numpy as np
import parselmouth
from data_directory import data_and_rest
from parselmouth.praat import call

import tonek2
from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.features.signal import Audio
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import write_lines
from tonek2.lattice.system import System
from tonek2.prosody.backoff import CHAINS
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import lattice_pipeline
from tonek2.rescore.tuning import best_texts, tuning_lattices
from tonek2.rescore.weight_search import search_weights
from tonek2.scorers import load_scorer
from tonek2.text.readings.pinyin import NEUTRAL
from tonek2.text.word_batch import WordBatch

SETS = ("kaldi/data/test", "voices/s0252/test", "voices/mdt/test", "conversation")
CHANGED = 4  # one syllable in so many is resynthesised


def sentences(directory):
    return [u for u in read_data(directory).values() if not re.search("[A-Za-z]", u.text)]


def tones(data, work):
    """Each scorer on each aligner's times, against the tones that the aligner expects."""
    aligners = {"small": TextAligner(), "large": TextAligner("large")}
    scorers = {"small": load_scorer("shipped"), "large": load_scorer("large")}
    print("| set | aligner | scorer | syllables | tones | as `tones` hears | sure of | sounds |")
    for name in SETS:
        rows = defaultdict(list)
        for utterance in sentences(data / name):
            signal = utterance.audio().signal(scorers["large"].tracker)
            for aligner in aligners:
                aligned = aligners[aligner].align(signal, utterance.text)
                words = WordBatch.of_sequence(aligned.words if aligned else [])
                for scorer, model in scorers.items():
                    posteriors = model.tone_posteriors(signal, words)
                    initials, finals = model.sound_posteriors(signal, words)
                    rows[aligner, scorer] += zip(
                        posteriors.argmax(1) + 1 == words.tone,
                        model.heard_posteriors(signal, words).argmax(1) + 1 == words.tone,
                        posteriors.max(1),
                        (initials.argmax(1) == words.initial) & (finals.argmax(1) == words.final),
                        strict=True,
                    )
        for (aligner, scorer), found in rows.items():
            shares = " | ".join(f"{share:.1%}" for share in np.mean(found, 0))
            print(f"| {name} | {aligner} | {scorer} | {len(found)} | {shares} |", flush=True)


class Lattices:
    """A Kaldi system's dev and test lattices, scored once."""

    def __init__(self, data, name, scorer):
        self.kaldi, self.name = data / "kaldi", name
        system = System.read(self.kaldi / "lang", self.kaldi / name / "final.mdl")
        self.scorer = lattice_pipeline(system, [scorer])
        self.scored = {
            split: tuning_lattices(
                Batch(read_data(self.kaldi / "data" / split), self.decoded(split)), self.scorer
            )
            for split in ("dev", "test")
        }

    def decoded(self, split):
        return self.kaldi / self.name / f"decode_{split}"

    def tuned(self, streams):
        columns = {stream: self.scorer.streams.index(stream) for stream in streams}
        return search_weights(self.scored["dev"], columns)

    def report(self, label, weights):
        dev, test = (
            tonek2.score_texts(
                self.kaldi / "data" / split,
                best_texts(lattices, weights, self.scorer.streams),
                self.decoded(split) / "best.txt",
            )
            for split, lattices in self.scored.items()
        )
        gains = f"{dev.relative_gain:.1f}% | {test.relative_gain:.1f}%"
        print(f"| {self.name} | {label} | {test.cer:.2f} | {gains} |", flush=True)


def rescoring(data, work):
    large = load_scorer("large")
    print("| system | streams | test CER | gain on dev | on test |")
    for name in "pitch", "nopitch":
        lattices = Lattices(data, name, large)
        for streams in "tone", "span syllable", "tone span syllable":
            lattices.report(streams, lattices.tuned(streams.split()))


def untuned(data, work, names=("pitch", "nopitch")):
    kaldi = data / "kaldi"
    print("| system | test CER with default weights | gain |")
    for name in names:
        system = {"lang": kaldi / "lang", "kaldi_model": kaldi / name / "final.mdl"}
        test, decoded = kaldi / "data/test", kaldi / name / "decode_test"
        tonek2.rescore_lattices(test, decoded, work / name, model="large", **system)
        score = tonek2.score_texts(test, work / name, decoded / "best.txt")
        print(f"| {name} | {score.cer:.2f} | {score.relative_gain:.1f}% |", flush=True)


def backoff(data, work, networks=("shipped", "large")):
    """Every chain on each network's vectors. For the large one, Whisper hears 8.6 hours."""
    print("| system | vectors, chain | test CER | gain on dev | on test |")
    for network in networks:
        if not (path := work / f"backoff-{network}.safetensors").exists():
            ctms = {f"{x}_ctm": data / f"kaldi/ali/train.{x}s.ctm.gz" for x in ("word", "phone")}
            train = data / "kaldi/data/train"
            tonek2.train_scorer(train, path, vectors=network, held_out=0, **ctms)
        trained = load_scorer(path)
        configs = {chain: replace(trained.configs[0], chain=chain) for chain in CHAINS}
        lattices = Lattices(data, "pitch", trained.with_configs(configs))
        for chain in CHAINS:
            lattices.report(f"{network}, {chain}", lattices.tuned([chain]))


def resynthesis(data, work):
    """Give syllables the pitch of others in their sentence, by Praat, which training never used."""
    aligner = TextAligner()
    small, large = load_scorer("shipped"), load_scorer("large")
    hearers = {
        "small": small.heard_posteriors,
        "large, in `tones`": large.heard_posteriors,
        "large, in rescoring": large.tone_posteriors,
    }
    random = np.random.default_rng(0)
    counts = defaultdict(Counter)
    for utterance in sentences(data / "kaldi/data/test")[::10]:
        audio = utterance.audio()
        aligned = aligner.align(audio.signal(aligner.tracker), utterance.text)
        words = WordBatch.of_sequence(aligned.words if aligned else [])
        samples, donors = with_borrowed_pitch(audio.samples, words, random)
        signal = Audio.of(samples, SAMPLE_RATE).signal(large.tracker)
        for label, hear in hearers.items():
            heard = hear(signal, words).argmax(1) + 1
            for index, donor in donors.items():
                old, new = words.tone[index], words.tone[donor]
                if old == new:
                    counts[label].update(same=1, kept=int(heard[index] == old))
                else:
                    follows, stays = int(heard[index] == new), int(heard[index] == old)
                    counts[label].update(changed=1, follows=follows, stays=stays)
    print("| model | changed | hears the new tone | the old | same tone's pitch | hears it |")
    for label, n in counts.items():
        print(
            f"| {label} | {n['changed']} | {n['follows'] / n['changed']:.1%} | "
            f"{n['stays'] / n['changed']:.1%} | {n['same']} | {n['kept'] / n['same']:.1%} |"
        )


def with_borrowed_pitch(samples, words, random):
    """(the new samples, {a changed syllable: the one nearby whose pitch it has})."""
    manipulation = call(parselmouth.Sound(samples, SAMPLE_RATE), "To Manipulation", 0.01, 60, 500)
    old, new = (call(manipulation, "Extract pitch tier") for _ in range(2))
    usable = np.flatnonzero((words.tone != NEUTRAL) & (words.tone == words.other_tone))
    donors = {}
    for index in usable[1::CHANGED]:
        nearby = usable[(usable != index) & (abs(usable - index) <= CHANGED)]
        if not len(nearby):
            continue
        donor = donors[index] = random.choice(nearby)
        to, source = (np.linspace(words.middle[i], words.end[i], 12) for i in (index, donor))
        call(new, "Remove points between", words.start[index], words.end[index])
        for time, source_time in zip(to, source, strict=True):
            call(new, "Add point", time, call(old, "Get value at time", source_time))
    call([new, manipulation], "Replace pitch tier")
    return call(manipulation, "Get resynthesis (overlap-add)").values[0].astype("float32"), donors


def speed(data, work, utterances=250):
    """`tonek2 rescore` as a whole process, on the first utterances of the test set."""
    kaldi = data / "kaldi"
    chosen = list(read_data(kaldi / "data/test").values())[:utterances]
    seconds = sum(len(utterance.audio().samples) for utterance in chosen) / SAMPLE_RATE
    write_lines(work / "speed/wav.scp", (f"{u.id} {u.source}" for u in chosen))
    print("| model | seconds | times real time | peak MB |")
    for model in "shipped", "large":
        cost = measure.tonek2(
            *("rescore", "--data", work / "speed", "--lattices", kaldi / "pitch/decode_test"),
            *("--lang", kaldi / "lang", "--kaldi-model", kaldi / "pitch/final.mdl"),
            *("--model", model, "--nj", 1, "--out", work / "speed/out"),
        )
        pace = seconds / cost.seconds
        print(f"| {model} | {cost.seconds:.0f} | {pace:.1f} | {cost.megabytes:.0f} |")


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (tones, rescoring, untuned, backoff, resynthesis, speed)
    }
    data, (work, *names) = data_and_rest(sys.argv[1:])
    for name in names or parts:
        parts[name](data, Path(work))
