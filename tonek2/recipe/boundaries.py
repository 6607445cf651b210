"""Hsieh, Lyu and Lee's experiments: one-stage search, and prosodic boundaries."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from tonek2.asr.acoustic import load_acoustic_model
from tonek2.asr.boundaries import BoundaryModel
from tonek2.asr.decode import Decoder
from tonek2.asr.graphs import load_graph, save_graph, word_loop
from tonek2.asr.search import Beams
from tonek2.asr.steps import step_lengths, step_scores
from tonek2.asr.topology import Topology
from tonek2.asr.two_stage import best_words
from tonek2.corpus.alignments import Aligned
from tonek2.corpus.data import Utterance
from tonek2.evaluate.cer import score_texts
from tonek2.io.audio import resample
from tonek2.io.files import atomic_write
from tonek2.io.parallel import Workers
from tonek2.lattice.lattice import WordLattice
from tonek2.lattice.tools import path_words
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.recipe.first_pass import compile_graph, make_decoder
from tonek2.recipe.layout import LG, MODEL, experiment_readings, split_alignments
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import row, score_row
from tonek2.text.lang import Lang
from tonek2.text.lexicon import pinyin_lang
from tonek2.text.word_batch import WordBatch

_UTTERANCES = 128  # evenly spaced through test: every setting decodes them again, on one core
_LATTICE_BEAM = 3.0  # enough to choose again after phrase-final pruning
_NARROWER = ((0.85, 0.5), (0.7, 0.25), (0.6, 0.125))  # shares of the beam, and of the active states
_SYLLABLE_ARCS = 400


class _EvenSteps(BoundaryModel):
    """A control: steps as long as those in speech, placed without listening."""

    def constrained(
        self, scores: torch.Tensor, utterance: Utterance, lang: Lang, topology: Topology
    ) -> tuple[torch.Tensor, np.ndarray]:
        lengths = step_lengths(np.zeros(0, int), np.full(len(scores), self.step))
        return step_scores(scores, lengths), lengths


def run(experiment: Experiment, directory: Path) -> list[Row]:
    data, aligned = split_alignments(experiment, "test")
    names = list(aligned)
    utterances = [
        data[names[i]] for i in np.unique(np.linspace(0, len(names) - 1, _UTTERANCES).astype(int))
    ]
    boundaries = BoundaryModel.train(
        *split_alignments(experiment, "train"), experiment.options.tracker
    )
    rows = [
        _recall("gain dips", replace(boundaries, thinned=False), utterances, aligned),
        _recall("thinned by voicing", boundaries, utterances, aligned),
    ]
    model = load_acoustic_model(experiment.root / "gmm" / MODEL)
    decoder = make_decoder(experiment, model, directory)
    full = replace(decoder.beams, output=_LATTICE_BEAM)
    halved = replace(full, max_active=full.max_active // 2)
    settings: dict[str, tuple[Beams, BoundaryModel | None]] = {"one stage": (full, None)}
    for beam, active in _NARROWER:
        narrow = Beams(beam * full.search, full.output, round(active * full.max_active))
        settings[f"beam {narrow.search:.1f}, {narrow.max_active} states"] = narrow, None
    settings |= {
        "even steps, no prosody": (full, _EvenSteps(boundaries.network, boundaries.durations)),
        "candidates: masks alone": (full, replace(boundaries, step=1, pause_step=1)),
        "candidates: gain dips": (full, replace(boundaries, thinned=False)),
        "candidates: thinned": (full, boundaries),
        "candidates: thinned, phrase-final 2": (full, replace(boundaries, phrase_final=2.0)),
        "phrase-final 2": (full, replace(boundaries, masks=False, phrase_final=2.0)),
        "candidates: thinned, half the states": (halved, boundaries),
    }
    timed = []
    for name, (decoder.beams, decoder.boundaries) in settings.items():
        timed.append(_timed(name, decoder, utterances))
    _plot(timed, directory / "time_against_cer.png")

    compile_graph(experiment, True, directory / "class-bigram" / LG)
    decoder = replace(
        make_decoder(
            experiment, model, directory / "class-bigram", directory / "class-bigram" / LG
        ),
        beams=full,
    )
    return [
        *rows,
        *timed,
        _timed("one stage, class bigram", decoder, utterances),
        _two_stage(experiment, decoder, directory, utterances),
    ]


def _recall(
    name: str, model: BoundaryModel, utterances: Sequence[Utterance], aligned: Aligned
) -> Row:
    """Its errors are the aligner's syllable starts that have no candidate within the tolerance."""
    missed = total = candidates = 0
    for utterance in utterances:
        starts = np.rint(WordBatch.of_sequence(aligned[utterance.id]).start / FRAME_SHIFT)
        found = model.candidates(resample(*utterance.samples()))[0]
        missed += (
            np.abs(starts[:, None] - found).min(axis=1, initial=1000) > model.tolerance
        ).sum()
        total, candidates = total + len(starts), candidates + len(found)
    return row(
        f"boundaries missed: {name}",
        "test",
        missed,
        total,
        candidates_a_boundary=round(candidates / total, 2),
    )


def _timed(name: str, decoder: Decoder, utterances: Sequence[Utterance]) -> Row:
    decoder(utterances[:1])  # loads the graph
    weight, words = decoder.model.lm_weight, decoder.lang.words
    lattices = decoder.over(utterances, Workers())
    return _scored(
        name, utterances, (path_words(x, x.best_path(x.cost(weight)), words) for x in lattices)
    )


def _two_stage(
    experiment: Experiment, decoder: Decoder, directory: Path, utterances: Sequence[Utterance]
) -> Row:
    readings = experiment_readings(experiment).values()
    lang = pinyin_lang(
        {(s,) for forms in readings for form in forms for s in form}, experiment.options.units
    )
    save_graph(directory / "syllables" / LG, word_loop(lang))
    first = make_decoder(
        experiment, decoder.model, directory / "syllables", directory / "syllables" / LG
    )
    first.lang, second = lang, load_graph(experiment.root / "graph" / LG)
    lattices = first.over(utterances, Workers())
    texts = (
        best_words(x, second, decoder.lang, _SYLLABLE_ARCS) if isinstance(x, WordLattice) else []
        for x in lattices
    )
    return _scored("two stages", utterances, texts)


def _scored(name: str, utterances: Sequence[Utterance], decoded: Iterable[list[str]]) -> Row:
    start = time.process_time()
    texts = {
        utterance.id: " ".join(words) for utterance, words in zip(utterances, decoded, strict=True)
    }
    share = (time.process_time() - start) / sum(utterance.cut.duration for utterance in utterances)
    return score_row(
        name,
        "test",
        score_texts({u.id: u.text or "" for u in utterances}, texts),
        real_time=round(share, 4),
    )


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    points = [
        (item["real_time"] / rows[0]["real_time"], 100 * item["errors"] / item["total"])
        for item in rows
    ]
    controls = 1 + len(_NARROWER)
    axes.plot(*zip(*points[:controls], strict=True), "o-", color="#777777", label="narrower beams")
    for item, point, marker in zip(rows[controls:], points[controls:], "xs^vDP*", strict=True):
        axes.plot(*point, marker, label=item["system"])
    axes.set(xlabel="decoding time, relative to the full beam", ylabel="CER (%)")
    axes.legend(frameon=False, fontsize=8)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=100)
