"""Speaker-dependent phoneme HMMs, and each word's phonetic likelihood from k2."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tonek2.asr.acoustic import load_acoustic_model
from tonek2.asr.decode import BATCH, Decoder
from tonek2.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.asr.graphs import compile_lexicon_grammar, make_fsa, save_graph, with_topology
from tonek2.asr.search import Beams, batches
from tonek2.corpus.data import Utterance
from tonek2.corpus.japanese import Recorded, read_words
from tonek2.io.files import write_json
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.paths import slack
from tonek2.recipe.stages import Experiment
from tonek2.text.kana import PHONEMES
from tonek2.text.lang import Lang
from tonek2.text.units import SILENCE

_BEAMS = Beams(search=20.0, output=6.0, max_active=2000)

logger = logging.getLogger(__name__)


def by_speaker(experiment: Experiment) -> list[tuple[str, list[Recorded]]]:
    recorded = read_words(experiment.options.corpus_dir)
    speakers = sorted({item.utterance.speaker for item in recorded})
    return [
        (name, [item for item in recorded if item.utterance.speaker == name]) for name in speakers
    ]


def train(experiment: Experiment, directory: Path) -> None:
    speakers, options = by_speaker(experiment), experiment.options
    lexicon = sorted(
        {(item.word.spelling, item.word.phonemes) for _, items in speakers for item in items}
    )
    lang = Lang.from_lexicon(lexicon, [SILENCE, *PHONEMES])
    lang.write(directory / "lang")
    for number, (_, items) in enumerate(speakers):
        utterances = [item.utterance for item in items if item.split == "train"]
        trainer = GmmTrainer(
            utterances, lang, options.tracker, GmmConfig(options.gaussians), experiment.workers
        )
        deque(trainer.train({"mfcc": 1.0}), maxlen=1)[0].save(directory / f"{number}.safetensors")


def decode(experiment: Experiment, directory: Path) -> None:
    """For every recording: where the word lies, and the likelihood of each word in its lattice."""
    lang, graph = Lang.read(experiment.root / "hmm" / "lang"), directory / "HLG.safetensors"
    one_word = [(0, 1, lang.word_ids[word], 0, 0.0) for word in lang.pronunciations if word]
    grammar = compile_lexicon_grammar(
        lang, make_fsa([*one_word, (1, 2, -1, -1, 0.0)], acceptor=True)
    )
    results: dict[str, Any] = {}
    for number, (_, items) in enumerate(by_speaker(experiment)):
        model = load_acoustic_model(experiment.root / "hmm" / f"{number}.safetensors")
        save_graph(graph, with_topology(grammar, model.topology))
        for wanted, beams in (
            (True, Beams(10.0, 0.01, 300)),
            (False, _BEAMS),
        ):  # training words need only times
            utterances = [item.utterance for item in items if (item.split == "train") == wanted]
            task = _Recognition(Decoder(model, lang, graph, beams))
            for batch in experiment.workers.map(
                task, batches(utterances, BATCH), "decode", chunk=1
            ):
                results |= batch
    write_json(directory / "likelihoods.json", results)


@dataclass
class _Recognition:
    decoder: Decoder

    def __call__(self, utterances: Sequence[Utterance]) -> dict[str, dict[str, Any]]:
        results = {}
        for lattice in self.decoder(utterances):
            if not isinstance(lattice, WordLattice):
                logger.warning("%s was not decoded: %s", lattice.id, lattice.problem)
                results[lattice.id] = {"span": [0.0, 0.0], "words": {}}
                continue
            weight = self.decoder.model.lm_weight
            losses = slack(lattice.src, lattice.dst, lattice.cost(weight)) * weight
            arcs = [
                arc for arc in np.argsort(-losses) if lattice.word[arc]
            ]  # the best of a word comes last
            span = lattice.edges.row(arcs[-1])[[0, -1]].round(2).tolist()
            words = {
                self.decoder.lang.words[lattice.word[arc]]: round(-float(losses[arc]), 2)
                for arc in arcs
            }
            results[lattice.id] = {"span": span, "words": words}
        return results
