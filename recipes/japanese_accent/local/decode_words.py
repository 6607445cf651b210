#!/usr/bin/env python3
"""Where each recording's word lies, and the phonetic likelihood of each word that it may be."""

from pathlib import Path
from typing import Any

import click
from word_list import CORPUS_DIR, by_speaker

from tonek2.cli.common import Command
from tonek2.cli.steps import OUT_DIR, with_workers
from tonek2.io.files import write_json
from tonek2.io.parallel import Workers
from tonek2.models.acoustic import load_acoustic_model
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.graphs import FINAL, compile_lexicon_grammar, make_fsa
from tonek2.recipe.steps.decoding import make_decoder
from tonek2.recipe.worker_tasks import IsolatedWordDecoding
from tonek2.text.lexicons.lang import Lang

BEAMS = Beams(search=20.0, output=6.0, max_active=2000)
TRAINING_BEAMS = Beams(search=10.0, output=0.01, max_active=300)  # these words need only times


def one_word_graph(lang: Lang) -> Any:
    """LG for exactly one word, any word."""
    arcs = [(0, 1, lang.word_ids[word], 0, 0.0) for word in lang.pronunciations if word]
    grammar = make_fsa([*arcs, (1, 2, FINAL, FINAL, 0.0)], acceptor=True)
    return compile_lexicon_grammar(lang, grammar)


@click.command(cls=Command)
@CORPUS_DIR
@click.option("--hmms", required=True, type=Path, metavar="DIR", help="From train_hmms.py.")
@OUT_DIR
@with_workers
def main(corpus_dir: str, hmms: Path, out: Path, workers: Workers) -> None:
    """Decode every recording with its speaker's HMMs. Writes likelihoods.json."""
    lang = Lang.read(hmms / "lang")
    graph = one_word_graph(lang)
    results: dict[str, Any] = {}
    for number, items in enumerate(by_speaker(corpus_dir).values()):
        model = load_acoustic_model(hmms / f"{number}.safetensors")
        decoder = make_decoder(model, lang, graph, BEAMS, out)
        training = [item.utterance for item in items if item.split == "train"]
        held_out = [item.utterance for item in items if item.split != "train"]
        for utterances, beams in (training, TRAINING_BEAMS), (held_out, BEAMS):
            decoder.beams = beams
            task = IsolatedWordDecoding(decoder)
            for batch in workers.map(task, decoder.batches(utterances), "decode", chunk=1):
                results |= batch
    write_json(out / "likelihoods.json", results)


if __name__ == "__main__":
    main()
