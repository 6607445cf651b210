#!/usr/bin/env python3
"""Liu, Doyle, Morris and Ehsani's experiments: F0 and its derivatives as weighted HMM streams."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click

from tonek2.cli.common import Command
from tonek2.cli.steps import GAUSSIANS, OUT_DIR, with_workers
from tonek2.corpus.data import Utterance, read_data
from tonek2.evaluate.cer import Score, score_texts
from tonek2.io.parallel import Workers, threads
from tonek2.models.hmm_gmm import GmmModel
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.recipe.asr.graphs import save_graph, with_topology, word_loop
from tonek2.recipe.results import Row, score_row, write_rows
from tonek2.recipe.steps.data import tracker_of
from tonek2.recipe.steps.lang import read_pinyin_table
from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.vocabulary import Readings, build_lang, pinyin_lang
from tonek2.text.writing.segmentation import into_vocabulary

# The paper names a system by its weights for MFCC, F0, F0' and F0''. The first is the baseline.
SYSTEMS = {
    "no F0": {"mfcc": 1.0},
    "[1 1 1 1]": {"mfcc": 1.0, "f0": 1.0, "f0-delta": 1.0, "f0-delta2": 1.0},
    "[1 0 1 1]": {"mfcc": 1.0, "f0-delta": 1.0, "f0-delta2": 1.0},
    "[1 0 1 0]": {"mfcc": 1.0, "f0-delta": 1.0},
    "normalised F0": {"mfcc": 1.0, "normalised-f0": 1.0},
}
# Ten systems are trained and decoded, so each gets only part of the data.
TRAINING_UTTERANCES = 2000
DEV_UTTERANCES = 32
TEST_UTTERANCES = 250
BEAMS = Beams(search=20.0, output=0.01, max_active=600)
LM_WEIGHTS = (4.0, 8.0)  # in a word loop, this is only an insertion penalty


@dataclass
class WordLoop:
    """Decodes with all words equally likely, and counts errors in tonal syllables."""

    readings: Readings
    lang: Lang
    graph: Path
    workers: Workers

    def decode(self, model: GmmModel, utterances: Sequence[Utterance]) -> dict[str, str]:
        decoder = Decoder(model, self.lang, self.graph, BEAMS)
        lattices = decoder.over(utterances, self.workers)
        return {lattice.id: " ".join(decoder.best_words(lattice)) for lattice in lattices}

    def score(
        self,
        utterances: Sequence[Utterance],
        texts: dict[str, str],
        baseline: dict[str, str] | None = None,
    ) -> Score:
        references = {u.id: " ".join(self._syllables(u.text or "")) for u in utterances}
        return score_texts(references, texts, baseline)

    def _syllables(self, text: str) -> Iterator[str]:
        for word in text.split():
            for piece in into_vocabulary(word, self.readings):
                if piece in self.readings:
                    yield from map(str, self.readings[piece][0])


def evenly_spaced(path: str, at_least: int) -> list[Utterance]:
    utterances = list(read_data(path).values())
    return utterances[:: max(1, len(utterances) // at_least)]


def compare_streams(
    trainer: GmmTrainer,
    seed: GmmModel,
    loop: WordLoop,
    dev: Sequence[Utterance],
    test: Sequence[Utterance],
) -> Iterator[Row]:
    """Each system starts from the seed's posteriors, and gets one Baum-Welch pass of its own."""
    posteriors = trainer.align(seed)
    baseline = None
    for name, streams in SYSTEMS.items():
        model = trainer.retrain(streams, seed.gaussians, posteriors)
        trainer.estimate(model, trainer.align(model), seed.gaussians)
        on_dev = {
            weight: loop.score(dev, loop.decode(replace(model, lm_weight=weight), dev))
            for weight in LM_WEIGHTS
        }
        model.lm_weight = min(on_dev, key=lambda weight: on_dev[weight].errors)
        texts = loop.decode(model, test)
        system = f"tonal syllables, {seed.gaussians} Gaussians, {name}"
        yield score_row(system, "dev", on_dev[model.lm_weight])
        on_test = loop.score(test, texts, baseline)
        yield score_row(system, "test", on_test, lm_weight=model.lm_weight)
        baseline = baseline or texts


@click.command(cls=Command)
@click.option("--train", required=True, metavar="PATH")
@click.option("--data", required=True, nargs=2, metavar="DEV TEST")
@click.option("--pinyin", required=True, metavar="FILE", help="pinyin.tsv of 'prepare-dict'.")
@GAUSSIANS
@OUT_DIR
@with_workers
def main(
    train: str, data: list[str], pinyin: str, gaussians: int, out: Path, workers: Workers
) -> None:
    """Compare five sets of streams, with one Gaussian and with many. Writes results.json."""
    readings = read_pinyin_table(pinyin)
    training = list(read_data(train).values())
    dev = evenly_spaced(data[0], DEV_UTTERANCES)
    test = evenly_spaced(data[1], TEST_UTTERANCES)
    spoken_forms = {form for forms in readings.values() for form in forms}
    graph = out.absolute() / "loop.safetensors"
    loop = WordLoop(readings, pinyin_lang(spoken_forms, "phoneme"), graph, workers)
    config = GmmConfig(gaussians, baum_welch=True, max_utterances=TRAINING_UTTERANCES)
    rows: list[Row] = []
    with threads(workers.nj):
        lang = build_lang(readings, "phoneme")
        trainer = GmmTrainer(training, lang, tracker_of(training), config, workers)
        seeds = {model.gaussians: model for model in trainer.rounds(SYSTEMS["no F0"])}
        save_graph(graph, with_topology(word_loop(loop.lang), seeds[1].topology))
        for size in sorted({1, max(seeds)}):
            rows += compare_streams(trainer, seeds[size], loop, dev, test)
    write_rows(out, rows)


if __name__ == "__main__":
    main()
