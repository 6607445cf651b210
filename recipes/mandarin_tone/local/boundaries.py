#!/usr/bin/env python3
"""Hsieh, Lyu and Lee's experiments: one-stage search, and prosodic boundaries."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from two_stage import best_words

from tonek2.cli.common import Command
from tonek2.cli.steps import GRAPH, LANG, MODEL, OUT_DIR, UNITS, with_beams
from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Utterance
from tonek2.evaluate.cer import score_texts
from tonek2.io.audio import resample
from tonek2.io.files import atomic_write
from tonek2.io.parallel import progress, threads
from tonek2.lattice.lattice import WordLattice
from tonek2.models.topology import Topology
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.boundaries import BoundaryModel
from tonek2.recipe.asr.class_bigram import class_bigram_grammar
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.asr.frame_steps import step_lengths, step_scores
from tonek2.recipe.asr.graphs import compile_lexicon_grammar, load_graph, word_loop
from tonek2.recipe.results import Row, error_rate, row, score_row, write_rows
from tonek2.recipe.steps.data import read_aligned
from tonek2.recipe.steps.decoding import make_decoder
from tonek2.recipe.steps.gmm import load_model_and_lang
from tonek2.recipe.steps.lang import read_pinyin_table
from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.vocabulary import pinyin_lang
from tonek2.text.word_batch import WordBatch

UTTERANCES = 128  # evenly spaced through test: every setting decodes them again, on one core
LATTICE_BEAM = 3.0  # enough to choose again after phrase-final pruning
NARROWER = ((0.85, 0.5), (0.7, 0.25), (0.6, 0.125))  # shares of the beam, and of the active states
SYLLABLE_ARCS = 400
ROUNDS = 2

Setting = tuple[Beams, BoundaryModel | None]
Search = Callable[[Sequence[Utterance]], list[list[str]]]  # gives each utterance's words


class EvenSteps(BoundaryModel):
    """A control: steps as long as those in speech, placed without listening."""

    def constrained(
        self, scores: torch.Tensor, utterance: Utterance, lang: Lang, topology: Topology
    ) -> tuple[torch.Tensor, np.ndarray]:
        lengths = step_lengths(np.zeros(0, int), np.full(len(scores), self.step))
        return step_scores(scores, lengths), lengths


def search_settings(full: Beams, boundaries: BoundaryModel) -> dict[str, Setting]:
    """The full search first, then narrower beams, then the uses of boundaries."""
    settings: dict[str, Setting] = {"one stage": (full, None)}
    for beam, active in NARROWER:
        narrow = Beams(beam * full.search, full.output, round(active * full.max_active))
        settings[f"beam {narrow.search:.1f}, {narrow.max_active} states"] = narrow, None
    halved = replace(full, max_active=full.max_active // 2)
    return settings | {
        "even steps, no prosody": (full, EvenSteps(boundaries.network, boundaries.durations)),
        "candidates: masks alone": (full, replace(boundaries, step=1, pause_step=1)),
        "candidates: gain dips": (full, replace(boundaries, thinned=False)),
        "candidates: thinned": (full, boundaries),
        "candidates: thinned, phrase-final 2": (full, replace(boundaries, phrase_final=2.0)),
        "phrase-final 2": (full, replace(boundaries, masks=False, phrase_final=2.0)),
        "candidates: thinned, half the states": (halved, boundaries),
    }


def recall_row(
    name: str, model: BoundaryModel, utterances: Sequence[Utterance], aligned: Aligned
) -> Row:
    """Its errors are the aligner's syllable starts that have no candidate within the tolerance."""
    missed = total = candidates = 0
    for utterance in utterances:
        starts = np.rint(WordBatch.of_sequence(aligned[utterance.id]).start / FRAME_SHIFT)
        found, _ = model.candidates(resample(*utterance.samples()))
        distances = np.abs(starts[:, None] - found).min(axis=1, initial=np.inf)  # in frames
        missed += (distances > model.tolerance).sum()
        total += len(starts)
        candidates += len(found)
    rate = round(candidates / total, 2)
    return row(f"boundaries missed: {name}", "test", missed, total, candidates_a_boundary=rate)


def one_stage(decoder: Decoder, setting: Setting, batch: Sequence[Utterance]) -> list[list[str]]:
    decoder.beams, decoder.boundaries = setting
    return [decoder.best_words(lattice) for lattice in decoder(batch)]


def two_stages(
    syllable_decoder: Decoder, lexicon_grammar: Any, lang: Lang, batch: Sequence[Utterance]
) -> list[list[str]]:
    return [
        best_words(lattice, lexicon_grammar, lang, SYLLABLE_ARCS)
        if isinstance(lattice, WordLattice)
        else []
        for lattice in syllable_decoder(batch)
    ]


def timed_rows(searches: dict[str, Search], utterances: Sequence[Utterance]) -> list[Row]:
    """The searches take turns on each batch, and each counts its quickest of `ROUNDS` turns.

    So none gains from its place in the order. The first to meet a batch pronounces its words and
    grows the heap, which takes a fifth more time, and a machine's speed drifts.
    """
    seconds = dict.fromkeys(searches, 0.0)
    texts: dict[str, dict[str, str]] = {name: {} for name in searches}
    batches = Decoder.batches(utterances)
    for batch in progress(batches, "batches", len(batches)):
        quickest = dict.fromkeys(searches, np.inf)
        for name in ROUNDS * list(searches):
            start = time.process_time()
            decoded = searches[name](batch)
            quickest[name] = min(quickest[name], time.process_time() - start)
            texts[name] |= {u.id: " ".join(words) for u, words in zip(batch, decoded, strict=True)}
        seconds = {name: seconds[name] + quickest[name] for name in searches}
    references = {u.id: u.text or "" for u in utterances}
    duration = sum(u.cut.duration for u in utterances)
    return [
        score_row(
            name,
            "test",
            score_texts(references, texts[name]),
            real_time=round(seconds[name] / duration, 4),
        )
        for name in searches
    ]


def plot(rows: list[Row], path: Path) -> None:
    """`rows` are in the order of `search_settings`."""
    figure = Figure((7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    times = [item["real_time"] / rows[0]["real_time"] for item in rows]
    rates = [error_rate(item) for item in rows]
    controls = 1 + len(NARROWER)
    axes.plot(times[:controls], rates[:controls], "o-", color="#777777", label="narrower beams")
    for index, marker in zip(range(controls, len(rows)), "xs^vDP*", strict=True):
        axes.plot(times[index], rates[index], marker, label=rows[index]["system"])
    axes.set(xlabel="decoding time, relative to the full beam", ylabel="CER (%)")
    axes.legend(frameon=False, fontsize=8)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=100)


@click.command(cls=Command)
@click.option("--train", required=True, metavar="CUTS", help="From 'tonek2 align-si'.")
@click.option("--test", required=True, metavar="CUTS", help="The same.")
@MODEL
@LANG
@GRAPH
@click.option("--lm-text", required=True, metavar="FILE", help="For the class bigram.")
@click.option("--pinyin", required=True, metavar="FILE", help="pinyin.tsv of 'prepare-dict'.")
@UNITS
@OUT_DIR
@with_beams
def main(
    train: str,
    test: str,
    model: str,
    lang: str,
    graph: str,
    lm_text: str,
    pinyin: str,
    units: str,
    out: Path,
    beams: Beams,
) -> None:
    """Time each kind of search. Writes results.json and time_against_cer.png."""
    acoustic_model, tables = load_model_and_lang(model, lang)
    data, aligned = read_aligned(test)
    names = list(aligned)
    spaced = np.unique(np.linspace(0, len(names) - 1, UTTERANCES).astype(int))
    utterances = [data[names[index]] for index in spaced]
    boundaries = BoundaryModel.train(*read_aligned(train), acoustic_model.tracker)
    rows = [
        recall_row("gain dips", replace(boundaries, thinned=False), utterances, aligned),
        recall_row("thinned by voicing", boundaries, utterances, aligned),
    ]

    full = replace(beams, output=LATTICE_BEAM)
    lexicon_grammar = load_graph(graph, tables)
    decoder = make_decoder(acoustic_model, tables, lexicon_grammar, full, out)
    settings = search_settings(full, boundaries)
    searches: dict[str, Search] = {
        name: partial(one_stage, decoder, setting) for name, setting in settings.items()
    }

    class_graph = compile_lexicon_grammar(tables, class_bigram_grammar(lm_text, tables))
    decoder = make_decoder(acoustic_model, tables, class_graph, full, out / "class-bigram")
    searches["one stage, class bigram"] = partial(one_stage, decoder, (full, None))

    readings = read_pinyin_table(pinyin).values()
    syllables = pinyin_lang({(s,) for forms in readings for form in forms for s in form}, units)
    decoder = make_decoder(
        acoustic_model, syllables, word_loop(syllables), beams, out / "syllables"
    )
    searches["two stages"] = partial(two_stages, decoder, lexicon_grammar, tables)

    with threads(1):
        timed = timed_rows(searches, utterances)
    plot(timed[: len(settings)], out / "time_against_cer.png")
    rows += timed
    write_rows(out, rows)


if __name__ == "__main__":
    main()
