"""Liu, Doyle, Morris and Ehsani's experiments: F0 and its derivatives as weighted HMM streams."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tonek2.asr.decode import Decoder
from tonek2.asr.gmm_model import GmmModel
from tonek2.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.asr.graphs import save_graph, with_topology, word_loop
from tonek2.asr.search import Beams
from tonek2.corpus.data import Utterance
from tonek2.evaluate.cer import Score, score_texts
from tonek2.lattice.tools import path_words
from tonek2.recipe.layout import experiment_readings, split_data
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import score_row
from tonek2.text.lexicon import Readings, build_lang, pinyin_lang
from tonek2.text.segment import into_vocabulary

_SYSTEMS = {
    "no F0": {"mfcc": 1.0},
    "[1 1 1 1]": {"mfcc": 1.0, "f0": 1.0, "f0-delta": 1.0, "f0-delta2": 1.0},
    "[1 0 1 1]": {"mfcc": 1.0, "f0-delta": 1.0, "f0-delta2": 1.0},
    "[1 0 1 0]": {"mfcc": 1.0, "f0-delta": 1.0},
    "normalised F0": {"mfcc": 1.0, "normalised-f0": 1.0},
}
# Ten systems are trained and decoded, so each gets only part of the data.
_TRAINING_UTTERANCES, _DEV_UTTERANCES, _TEST_UTTERANCES = 2000, 32, 250
_BEAMS = Beams(search=20.0, output=0.01, max_active=600)
_LM_WEIGHTS = (4.0, 8.0)  # in a word loop, this is only an insertion penalty


def run(experiment: Experiment, directory: Path) -> list[Row]:
    options, readings = experiment.options, experiment_readings(experiment)
    train, dev, test = (
        list(split_data(experiment, split).values()) for split in ("train", "dev", "test")
    )
    config = GmmConfig(options.gaussians, baum_welch=True, max_utterances=_TRAINING_UTTERANCES)
    trainer = GmmTrainer(
        train, build_lang(readings, "phoneme"), options.tracker, config, experiment.workers
    )
    seeds = {model.gaussians: model for model in trainer.train(_SYSTEMS["no F0"])}

    lang, graph = (
        pinyin_lang({form for forms in readings.values() for form in forms}, "phoneme"),
        directory / "loop.safetensors",
    )
    save_graph(graph, with_topology(word_loop(lang), seeds[1].topology))

    def scored(
        model: GmmModel, utterances: Sequence[Utterance], baseline: dict[str, str] | None = None
    ) -> tuple[Score, dict[str, str]]:
        lattices = Decoder(model, lang, graph, _BEAMS).over(utterances, experiment.workers)
        texts = {
            x.id: " ".join(path_words(x, x.best_path(x.cost(model.lm_weight)), lang.words))
            for x in lattices
        }
        return score_texts(
            {u.id: _syllables(u, readings) for u in utterances}, texts, baseline
        ), texts

    rows = []
    for gaussians in sorted({1, max(seeds)}):
        # Each system starts from the same posteriors, and gets one Baum-Welch pass of its own.
        start, baseline = trainer.align(seeds[gaussians]), None
        for name, streams in _SYSTEMS.items():
            model = trainer.retrain(streams, gaussians, start)
            trainer.estimate(model, trainer.align(model), gaussians)
            tuning = dev[:: max(1, len(dev) // _DEV_UTTERANCES)]
            on_dev = {
                weight: scored(replace(model, lm_weight=weight), tuning)[0]
                for weight in _LM_WEIGHTS
            }
            model.lm_weight = min(on_dev, key=lambda weight: on_dev[weight].errors)
            score, texts = scored(model, test[:: max(1, len(test) // _TEST_UTTERANCES)], baseline)
            baseline = baseline or texts
            system = f"tonal syllables, {gaussians} Gaussians, {name}"
            rows += [
                score_row(system, "dev", on_dev[model.lm_weight]),
                score_row(system, "test", score, lm_weight=model.lm_weight),
            ]
    return rows


def _syllables(utterance: Utterance, readings: Readings) -> str:
    words = [
        piece
        for word in (utterance.text or "").split()
        for piece in into_vocabulary(word, readings)
    ]
    return " ".join(
        str(syllable)
        for word in words
        for reading in readings.get(word, [])[:1]
        for syllable in reading
    )
