"""How much of its gain `correct` keeps when cues are cut anywhere, and not between sentences.

usage: python benchmarks/cues.py DATA WORK SPLIT

s0252's clips are trimmed and joined into one recording, with 0.2 s between sentences. Its
transcript is Whisper base's, less its punctuation: either a sentence and its full stop to a
cue, or ten characters to a cue.
"""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import soundfile

import tonek2
from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import write_lines
from tonek2.transcripts.source_text import letters_of

MARGIN = 0.1  # seconds kept on each side of a sentence
CUE_CHARACTERS = 10


def trimmed(utterance, aligner):
    audio = utterance.audio()
    (aligned,) = aligner.align_each(audio.signal(aligner.tracker), [aligner.words(utterance.text)])
    start, end = aligned.words[0].edges[0], aligned.words[-1].edges[-1]
    first, last = (max(0, round(time * SAMPLE_RATE)) for time in (start - MARGIN, end + MARGIN))
    return audio.samples[first:last]


def write_cues(path, characters, starts, stop):
    """`characters` are (character, start, end), and each cue begins at one of `starts`."""
    lines = []
    for first, last in zip(starts, [*starts[1:], len(characters)], strict=True):
        own = characters[first:last]
        text = "".join(character for character, _, _ in own)
        lines.append(f"[{own[0][1]:.2f}s -> {own[-1][2]:.2f}s] {text}{stop}")
    write_lines(path, lines)


def main(data, work, split):
    work.mkdir(parents=True, exist_ok=True)
    answers = {}
    with gzip.open(data / f"whisper/s0252_{split}.jsonl.gz") as lines:
        for row in map(json.loads, lines):
            answers.setdefault(row["id"], letters_of(row["text"]))
    utterances = read_data(data / "voices/s0252" / split)
    aligner = TextAligner()
    clips, characters, sentences = [], [], []
    for name, utterance in utterances.items():
        start = sum(map(len, clips)) / SAMPLE_RATE
        clips.append(trimmed(utterance, aligner))
        edges = start + np.linspace(0, len(clips[-1]) / SAMPLE_RATE, len(answers[name]) + 1)
        sentences.append(len(characters))
        characters += zip(answers[name], edges, edges[1:], strict=False)
    soundfile.write(work / "talk.wav", np.concatenate(clips), SAMPLE_RATE)
    write_lines(work / "true.txt", (letters_of(x.text) for x in utterances.values()))

    corrector = tonek2.Corrector()
    tens = list(range(0, len(characters), CUE_CHARACTERS))
    for name, starts, stop in ("sentences", sorted(set(sentences)), "。"), ("tens", tens, ""):
        given, corrected = work / f"{name}.txt", work / f"{name}.corrected.txt"
        write_cues(given, characters, starts, stop)
        tonek2.correct_file(work / "talk.wav", given, corrected, corrector=corrector)
        score = tonek2.score_texts(work / "true.txt", corrected, given)
        print(f"{name}: {score.baseline.errors} errors become {score.errors}, of {score.total}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
