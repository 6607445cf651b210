#!/usr/bin/env python3
"""Speaker-dependent phoneme HMMs, from kana."""

from pathlib import Path

import click
from word_list import CORPUS_DIR, by_speaker

from tonek2.cli.common import Command
from tonek2.cli.steps import GAUSSIANS, OUT_DIR, with_workers
from tonek2.io.parallel import Workers, threads
from tonek2.pitch.trackers import DEFAULT_TRACKER
from tonek2.recipe.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.units import SILENCE
from tonek2.text.readings.kana import PHONEMES


@click.command(cls=Command)
@CORPUS_DIR
@GAUSSIANS
@OUT_DIR
@with_workers
def main(corpus_dir: str, gaussians: int, out: Path, workers: Workers) -> None:
    """Write lang/, and 0.safetensors, 1.safetensors and so on for the speakers."""
    speakers = by_speaker(corpus_dir).values()
    words = {item.word for items in speakers for item in items}
    lexicon = sorted({(word.spelling, word.phonemes) for word in words})
    lang = Lang.from_lexicon(lexicon, [SILENCE, *PHONEMES])
    lang.write(out / "lang")
    for number, items in enumerate(speakers):
        training = [item.utterance for item in items if item.split == "train"]
        with threads(workers.nj):
            trainer = GmmTrainer(training, lang, DEFAULT_TRACKER, GmmConfig(gaussians), workers)
            trainer.train({"mfcc": 1.0}).save(out / f"{number}.safetensors")


if __name__ == "__main__":
    main()
