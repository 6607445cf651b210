"""Error rates on the two Kaldi systems, and tone accuracy.

usage: python benchmarks/accuracy.py [DATA] WORK_DIR [PART ...]

The parts are rescoring, untuned, tones, voices, words, syllables and trackers.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from data_directory import data_and_rest

import tonek2
from tonek2.corpus.alignments import alignments_from_ctms
from tonek2.corpus.data import read_data
from tonek2.features.signal import Signal
from tonek2.io.audio import read_audio, resample
from tonek2.io.text import read_tsv
from tonek2.lattice.system import System
from tonek2.pitch.processing import SEMITONES
from tonek2.prosody.contour import ContourClassifier, period_contours
from tonek2.rescore.batch import Batch
from tonek2.rescore.pipeline import lattice_pipeline
from tonek2.rescore.tuning import best_texts, tuning_lattices
from tonek2.rescore.weight_search import search_weights
from tonek2.scorers import load_scorer
from tonek2.text.word_batch import WordBatch
from tonek2.train.alignments import timed_words

HIGH_VOICE = 165.0  # Hz


def ctms(kaldi, split):
    return {f"{kind}_ctm": kaldi / f"ali/{split}.{kind}s.ctm.gz" for kind in ("word", "phone")}


def trained(kaldi, work, scorer, tracker="rapt"):
    if not (path := work / f"{scorer}-{tracker}.safetensors").exists():
        tonek2.train_scorer(
            kaldi / "data/train",
            path,
            scorer=scorer,
            tracker=tracker,
            held_out=0,
            **ctms(kaldi, "train"),
        )
    return load_scorer(path)


def rescoring(data, work):
    kaldi, neural = data / "kaldi", load_scorer("shipped")
    scorers = [neural, load_scorer("shipped-backoff"), trained(kaldi, work, "contour")]
    systems = [
        "contour",
        "backoff",
        "tone",
        "tone span",
        "tone span syllable",
        "tone span syllable backoff",
    ]
    print("| system | scores | dev | test | test errors | relative gain | p |")
    for name in ("pitch", "nopitch"):
        system = System.read(kaldi / "lang", kaldi / name / "final.mdl")
        scorer = lattice_pipeline(system, scorers)
        lattices = {
            s: tuning_lattices(
                Batch(read_data(kaldi / "data" / s), kaldi / name / f"decode_{s}"), scorer
            )
            for s in ("dev", "test")
        }
        rows = {"first pass": tonek2.Weights(lm_weight=14 + (name == "nopitch"), prosody_weight=0)}
        for streams in systems:
            rows[streams] = search_weights(
                lattices["dev"], {s: scorer.streams.index(s) for s in streams.split()}
            )
        for label, weights in rows.items():
            dev, test = (
                tonek2.score_texts(
                    kaldi / "data" / s,
                    best_texts(lattices[s], weights, scorer.streams),
                    kaldi / name / f"decode_{s}/best.txt",
                )
                for s in lattices
            )
            print(
                f"| {name} | {label} | {dev.cer:.2f} | {test.cer:.2f} | "
                f"{test.errors} / {test.total} | {test.relative_gain:.1f}% | {test.p_value:.1g} |",
                flush=True,
            )


def untuned(data, work):
    """The shipped scorer with its default weights, as `tonek2 rescore` runs it."""
    kaldi = data / "kaldi"
    print("| system | first pass | untuned | relative gain |")
    for name in ("pitch", "nopitch"):
        system = {"lang": kaldi / "lang", "kaldi_model": kaldi / name / "final.mdl"}
        decoded = kaldi / name / "decode_test"
        tonek2.rescore_lattices(kaldi / "data/test", decoded, work / name, **system)
        score = tonek2.score_texts(kaldi / "data/test", work / name, decoded / "best.txt")
        print(
            f"| {name} | {score.baseline.cer:.2f} | {score.cer:.2f} | {score.relative_gain:.1f}% |"
        )


def trackers(data, work):
    """Dev CER, which chooses the default tracker, with backoff GMMs trained on each."""
    kaldi, names = data / "kaldi", ("rapt", "praat", "kaldi")
    scorers = [trained(kaldi, work, "backoff", name) for name in names]
    print("| system | tracker | dev | p against rapt |")
    for system in ("pitch", "nopitch"):
        scorer = lattice_pipeline(
            System.read(kaldi / "lang", kaldi / system / "final.mdl"), scorers
        )
        lattices = tuning_lattices(
            Batch(read_data(kaldi / "data/dev"), kaldi / system / "decode_dev"), scorer
        )
        texts = [
            best_texts(lattices, search_weights(lattices, {stream: column}), scorer.streams)
            for column, stream in enumerate(scorer.streams)
        ]
        for name, text in zip(names, texts, strict=True):
            score = tonek2.score_texts(kaldi / "data/dev", text, texts[0])
            print(f"| {system} | {name} | {score.cer:.2f} | {score.p_value:.2f} |", flush=True)


def tones(data, work):
    kaldi = data / "kaldi"
    utterances, contour = read_data(kaldi / "data/test"), trained(kaldi, work, "contour")
    scorers = {
        "neural": load_scorer("shipped"),
        "backoff": load_scorer("shipped-backoff"),
        "contour": contour,
    }
    right, voices = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for name, aligned in timed_words(
        alignments_from_ctms(utterances, *ctms(kaldi, "test").values())
    ).items():
        utterance, words = utterances[name], WordBatch.of_sequence(aligned)
        samples, rate = utterance.samples()
        signal = Signal.from_samples(samples, rate, contour.tracker)
        narrow = Signal.from_samples(resample(samples, rate, 8000), 8000, contour.tracker)
        voices[utterance.speaker] += signal.pitch[signal.voiced, SEMITONES].tolist()
        heard = {label: scorer.tone_posteriors(signal, words) for label, scorer in scorers.items()}
        heard["neural, as in `tones`"] = scorers["neural"].heard_posteriors(signal, words)
        heard["neural, at 8 kHz"] = scorers["neural"].tone_posteriors(narrow, words)
        for label, posteriors in heard.items():
            right[label][utterance.speaker] += (posteriors.argmax(1) + 1 == words.tone).tolist()
    high = {
        speaker for speaker, f0 in voices.items() if 100 * 2 ** (np.median(f0) / 12) > HIGH_VOICE
    }
    groups = {"all": set(voices), "low": set(voices) - high, "high": high}
    print(
        "| scorer |",
        " | ".join(f"{label}: {len(group)} speakers" for label, group in groups.items()),
        "|",
    )
    for label, by_speaker in right.items():
        counts = [
            np.concatenate([by_speaker[speaker] for speaker in group]) for group in groups.values()
        ]
        print(f"| {label} |", " | ".join(f"{c.mean():.1%} of {len(c)}" for c in counts), "|")


def voices(data, work):
    """Whether `tones --text` hears what it expects, in the sentences that have no Latin letters."""
    print("| test set | syllables | heard as expected |")
    for name in ("kaldi/data", "voices/s0252", "voices/mdt"):
        right = [
            syllable.heard == syllable.expected
            for utterance in read_data(data / name / "test").values()
            if not re.search("[A-Za-z]", utterance.text)
            for syllable in tonek2.hear_tones(utterance.source, utterance.text)
        ]
        print(f"| {name} | {len(right)} | {np.mean(right):.1%} |", flush=True)


def words(data, work):
    """Two-syllable words said alone: the tones that `tones --text` expects, and those it hears."""
    expected, heard = [], defaultdict(list)
    for index, (_, row) in enumerate(read_tsv(data / "zh_words/words.tsv", [])):
        split = ("dev", "test")[index % 2]
        listed = [int(syllable[-1]) for syllable in row["pinyin"].split()]
        found = tonek2.hear_tones(data / "zh_words" / row["path"], row["word"])
        expected.append([syllable.expected for syllable in found] == listed)
        for tone, syllable in zip(listed, found, strict=False):
            heard[split, "neutral" if tone == 5 else "full"].append(syllable.heard == tone)
    print(f"words expected as listed: {np.mean(expected):.1%} of {len(expected)}")
    for (split, kind), right in sorted(heard.items()):
        print(f"{split}, {kind} tones heard: {sum(right)} of {len(right)}, {np.mean(right):.1%}")


def syllables(data, work):
    root = data / "zh_syllables"
    rows = [
        row | {"path": root / "clips" / row["path"], "tone": int(row["tone"])}
        for _, row in read_tsv(root / "syllables.tsv", [])
    ]
    print("| speaker | syllables | tones --text | tones | contour classifier |")
    for speaker in sorted({row["speaker"] for row in rows}):
        train, test = (
            [r for r in rows if (r["speaker"], r["split"]) == (speaker, split)]
            for split in ("train", "test")
        )
        shares = [
            np.mean([heard_tones(row, given) == [row["tone"]] for row in test])
            for given in (True, False)
        ]
        print(
            f"| {speaker} | {len(test)} |",
            " | ".join(f"{share:.1%}" for share in [*shares, classified(train, test)]),
            "|",
        )


def heard_tones(row, given):
    try:
        return [s.heard for s in tonek2.hear_tones(row["path"], row["syllable"] if given else None)]
    except tonek2.InputError:
        return []


def classified(train, test):
    """Four-way accuracy of a classifier trained on the same speaker, as in the paper."""
    signals = [
        Signal.from_samples(*read_audio(row["path"]), spectrum=False) for row in train + test
    ]
    register = np.median(
        np.concatenate([s.pitch[s.voiced, SEMITONES] for s in signals[: len(train)]])
    )
    contours = np.vstack(
        [period_contours(s, np.zeros(1), np.array([s.duration]), register) for s in signals]
    )
    durations, labels = (
        np.array([s.voiced.sum() / 100 for s in signals]),
        np.array([row["tone"] - 1 for row in train + test]),
    )
    classifier = ContourClassifier.train(*(x[: len(train)] for x in (contours, durations, labels)))
    return np.mean(
        classifier.log_likelihoods(contours[len(train) :], durations[len(train) :], 3.0).argmax(1)
        == labels[len(train) :]
    )


if __name__ == "__main__":
    every_part = (rescoring, untuned, tones, voices, words, syllables, trackers)
    parts = {part.__name__: part for part in every_part}
    data, (work, *names) = data_and_rest(sys.argv[1:])
    for name in names or parts:
        parts[name](data, Path(work))
