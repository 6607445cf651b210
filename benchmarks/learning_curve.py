"""What fine-tuning on a speaker's transcribed speech gains, by the minutes of it.

usage: python benchmarks/learning_curve.py [DATA] WORK_DIR [VOICE ...]

The shipped scorer is fine-tuned on the first minutes of a voice's dev split, and measured on its
test split: tone accuracy, and the CER of Whisper's lists rescored with the default weights.
"""

import math
import sys
import time
from pathlib import Path

from data_directory import data_and_rest

import tonek2
from tonek2.align.aligner import TextAligner
from tonek2.corpus.data import read_data
from tonek2.io.files import write_lines
from tonek2.io.parallel import Workers
from tonek2.scorers import load_scorer
from tonek2.train.alignments import align_for_training
from tonek2.train.held_out import tone_accuracy

VOICES = ("mdt", "s0252")
MINUTES = (1, 3, math.inf)


def first_minutes(source, minutes, directory):
    """Write the first `minutes` of `source` as a data directory, and return its true minutes."""
    chosen = []
    seconds = 0.0
    for utterance in read_data(source).values():
        if seconds >= 60 * minutes:
            break
        samples, rate = utterance.samples()
        seconds += len(samples) / rate
        chosen.append(utterance)
    write_lines(directory / "wav.scp", (f"{u.id} {u.source}" for u in chosen))
    write_lines(directory / "text", (f"{u.id} {u.text}" for u in chosen))
    return seconds / 60


def fine_tuned(source, work):
    """Yield (minutes of speech, CPU seconds of training, model), the shipped model first."""
    yield 0, 0, "shipped"
    for limit in MINUTES:
        minutes = first_minutes(source, limit, work / "data")
        model = work / "model.safetensors"
        started = time.process_time()
        tonek2.train_scorer(
            work / "data",
            model,
            scorer="neural",
            fine_tune="shipped",
            held_out=0,
            training_threads=1,
        )
        yield minutes, time.process_time() - started, model


def curve(data, work, voice):
    test = data / "voices" / voice / "test"
    utterances = read_data(test)
    aligned, _ = align_for_training(utterances, TextAligner(), work / "test.jsonl", Workers())
    lists = data / "whisper" / f"{voice}_test.jsonl.gz"
    for minutes, seconds, model in fine_tuned(test.with_name("dev"), work):
        tones = tone_accuracy(load_scorer(model), utterances, aligned, Workers())
        tonek2.rescore_lattices(test, lists, work / "out", model=model, keep_lattices=False)
        score = tonek2.score_texts(test, work / "out/text", work / "out/text.first_pass")
        print(
            f"| {voice} | {minutes:.0f} | {seconds:.0f} | {tones.percent:.1f} | {score.cer:.2f} | "
            f"{score.relative_gain:.1f}% |",
            flush=True,
        )


if __name__ == "__main__":
    print("| voice | minutes | CPU seconds | tones right, % | CER | fewer errors than Whisper |")
    data, (work, *names) = data_and_rest(sys.argv[1:])
    for name in names or VOICES:
        curve(data, Path(work) / name, name)
