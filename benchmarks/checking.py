"""How well `tones` flags wrong tones and `align` finds wrong transcripts, and how both scale.

usage: python benchmarks/checking.py [DATA] WORK [flags] [scale] [--split dev] [--model large]
"""

import argparse
import itertools
import random
import sys
from collections import defaultdict
from pathlib import Path

import measure
import numpy as np
import soundfile
from data_directory import data_and_rest
from scipy.stats import mannwhitneyu

from tonek2.align.checker import Checker
from tonek2.align.corpus import too_many_flags
from tonek2.corpus.data import read_data
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import write_lines
from tonek2.io.text import read_table, read_tsv
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.transcript import transcript_words
from tonek2.transcripts.segment import Segment

NATIVES = {"cv": "kaldi/data", "s0252": "voices/s0252", "mdt": "voices/mdt"}
THRESHOLDS = (0.1, 0.2, 0.3, 0.5)
BINS = (0, 0.02, 0.1, 0.3, 0.6, 1.01)


def share(values):
    return f"{np.mean(values):.1%} of {len(values):,}"


def error_of(syllable):
    return (syllable.error_probability or 0) * syllable.has_pitch


def changed_tone(checker, audio, pinyin, rng):
    """The error probability of one syllable, which the text gives another full tone."""
    places = [i for i, token in enumerate(pinyin) if token.islower()]
    place = rng.choice(places)
    own = pinyin[place][-1].replace("6", "2")
    token = pinyin[place][:-1] + rng.choice([tone for tone in "1234" if tone != own])
    before = "".join(f"{token} " for token in pinyin[:place])
    text = before + " ".join([token, *pinyin[place + 1 :]])
    syllables = checker.check_short(audio, text).syllables
    return max((error_of(s) for s in syllables if s.offset == len(before)), default=0)


def changed_words(words, vocabulary, rng):
    """(what was done, to how many syllables, the text): one word or two, added or dropped."""
    count = rng.choice([1, 2])
    if rng.random() < 0.5 or len(words) <= count:
        place = rng.randint(0, len(words))
        kind, changed = "added", rng.sample(vocabulary, count)
        words = [*words[:place], *changed, *words[place:]]
    else:
        place = rng.randint(0, len(words) - count)
        kind, changed = "dropped", words[place : place + count]
        words = words[:place] + words[place + count :]
    return kind, min(3, sum(len(w.text) for w in changed)), "".join(w.written for w in words)


def is_named(checker, audio, text):
    try:
        hearing = checker.check_short(audio, text)
    except InputError:
        return True
    return bool(hearing.problem or too_many_flags(hearing))


def natives(checker, directory, step):
    """Lists of outcomes, by what they measure."""
    rng = random.Random(0)
    utterances = list(read_data(directory).values())[::step]
    labels = read_table(directory / "pinyin") if (directory / "pinyin").exists() else {}
    words = {u.id: transcript_words(u.text, Pronouncer(), keep_words=False) for u in utterances}
    vocabulary = [word for own in words.values() for word in own if word.forms]
    found = defaultdict(list)
    for utterance in utterances:
        audio = utterance.audio()
        hearing = checker.check_short(audio, utterance.text)
        found["true"] += map(error_of, hearing.syllables)
        found["named"].append(bool(hearing.problem or too_many_flags(hearing)))
        pinyin = labels.get(utterance.id, "").split()
        if pinyin := pinyin or [s.pinyin for s in hearing.syllables if not hearing.foreign]:
            found["changed"].append(changed_tone(checker, audio, pinyin, rng))
        kind, syllables, text = changed_words(words[utterance.id], vocabulary, rng)
        found[kind, syllables].append(is_named(checker, audio, text))
    return found


def learners(checker, directory):
    """(error probabilities, whether the raters found each tone wrong, the syllables)."""
    columns = ["utterance", "index", "tone_correct"]
    ratings = {
        (row["utterance"], int(row["index"])): row["tone_correct"] == "0"
        for _, row in read_tsv(directory / "ratings.tsv", columns)
    }
    rated = [
        (s, ratings[u.id, sum(map(str.isalpha, u.text[: s.offset]))])
        for u in read_data(directory).values()
        for s in checker.check(u, [Segment.of_text(u.text)]).syllables
    ]
    syllables, wrong = zip(*rated, strict=True)
    return np.array([error_of(s) for s in syllables]), np.array(wrong), syllables


def flags(options):
    checker = Checker(options.model, options.acoustic_model)
    sets = {
        name: natives(checker, options.data / path / options.split, options.step)
        for name, path in NATIVES.items()
    }
    errors, wrong, syllables = learners(checker, options.data / "learners")
    for threshold in THRESHOLDS:
        print(f"threshold {threshold}")
        for kind in ("true", "changed"):
            hits = {name: np.array(found[kind]) >= threshold for name, found in sets.items()}
            hits["all"] = np.concatenate(list(hits.values()))
            print(f"  {kind} tones flagged:", *(f"{n} {share(h)};" for n, h in hits.items()))
        flagged = errors >= threshold
        print(f"  learners: recall {share(flagged[wrong])}, precision {share(wrong[flagged])}")
    area = mannwhitneyu(errors[wrong], errors[~wrong])[0] / wrong.sum() / (~wrong).sum()
    neutral = [
        s.flagged for s, w in zip(syllables, wrong, strict=True) if s.expected == 5 and not w
    ]
    print(f"learners: AUC {area:.3f}; right neutral tones flagged {share(neutral)}")
    for low, high in itertools.pairwise(BINS):
        inside = (low <= errors) & (errors < high)
        print(f"  probability {errors[inside].mean():.3f}: wrong {share(wrong[inside])}")

    print("true texts named:", *(f"{n} {share(found['named'])};" for n, found in sets.items()))
    print("  all:", share([named for found in sets.values() for named in found["named"]]))
    changes = [(kind, size) for kind in ("added", "dropped") for size in (1, 2, 3)]
    named = {key: [hit for found in sets.values() for hit in found[key]] for key in changes}
    for (kind, size), hits in named.items():
        print(f"{size}{'+' * (size == 3)} syllables {kind}: named {share(hits)}")
    print("  all:", share([hit for hits in named.values() for hit in hits]))


def scale(options):
    """Whole processes, on `s0252`'s utterances and on one recording made of them."""
    utterances = [
        u for s in ("dev", "test") for u in read_data(options.data / "voices/s0252" / s).values()
    ]
    for count in (len(utterances) // 10, len(utterances)):
        root = options.work / f"checking-{count}"
        own = utterances[:count]
        write_lines(root / "wav.scp", (f"{u.id} {u.source}" for u in own))
        write_lines(root / "text", (f"{u.id} {u.text}" for u in own))
        write_lines(root / "long.txt", ["".join(f"{u.text}。" for u in own).replace(" ", "")])
        samples = np.concatenate([u.audio().samples for u in own])
        soundfile.write(root / "long.flac", samples, SAMPLE_RATE)
        seconds = len(samples) / SAMPLE_RATE
        inputs = {
            "corpus": ["--data", root],
            "long": [root / "long.flac", "--text", root / "long.txt"],
        }
        for command in ("align", "tones"):
            for name, given in inputs.items():
                cost = measure.tonek2(command, *given, "--out", root / f"{command}-{name}")
                print(
                    f"{command}, {name}, {seconds / 60:.1f} minutes: {cost.seconds:.1f} s, "
                    f"{seconds / cost.seconds:.0f} times real time, {cost.megabytes:.0f} MB"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", default=["flags", "scale"])
    parser.add_argument("--split", default="test")
    parser.add_argument("--model")
    parser.add_argument("--acoustic-model")
    parser.add_argument("--step", type=int, default=1, help="take only every nth utterance")
    data, rest = data_and_rest(sys.argv[1:])
    arguments = parser.parse_args(rest, argparse.Namespace(data=data))
    for part in arguments.parts:
        {"flags": flags, "scale": scale}[part](arguments)
