"""Stages that train the HMM-GMM, align, build the graph and decode."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from tonek2.asr.acoustic import AcousticModel, load_acoustic_model
from tonek2.asr.align import Aligner
from tonek2.asr.boundaries import BoundaryModel
from tonek2.asr.class_bigram import class_bigram_grammar
from tonek2.asr.decode import Decoder
from tonek2.asr.gmm_training import GmmConfig, GmmTrainer
from tonek2.asr.graphs import (
    compile_lexicon_grammar,
    load_graph,
    ngram_grammar,
    save_graph,
    with_topology,
)
from tonek2.asr.search import Beams
from tonek2.corpus.alignments import Alignment, ctm_lines, with_alignment
from tonek2.corpus.corpora import SPLITS
from tonek2.corpus.manifests import write_manifest
from tonek2.io.files import atomic_write
from tonek2.lattice.formats.kaldi_model import write_transitions
from tonek2.lattice.writing import write_lattices
from tonek2.recipe.layout import (
    HELD_OUT,
    LG,
    MODEL,
    TRANSITIONS,
    experiment_lang,
    split_alignments,
    split_data,
)
from tonek2.recipe.stages import Experiment

logger = logging.getLogger(__name__)


def gmm(experiment: Experiment, directory: Path) -> None:
    options = experiment.options
    utterances = list(split_data(experiment, "train").values())
    config = GmmConfig(options.gaussians, options.baum_welch, lda=True)
    trainer = GmmTrainer(
        utterances, experiment_lang(experiment), options.tracker, config, experiment.workers
    )
    rounds = trainer.train({"mfcc": 1.0, "normalised-f0": options.gmm_pitch_weight})
    deque(rounds, maxlen=1)[0].save(directory / MODEL)


def align(experiment: Experiment, directory: Path) -> None:
    aligner = Aligner(
        load_acoustic_model(experiment.root / "gmm" / MODEL), experiment_lang(experiment)
    )
    for split in SPLITS:
        with (
            atomic_write(directory / f"{split}.words.ctm") as words,
            atomic_write(directory / f"{split}.phones.ctm") as phones,
        ):
            write_manifest(
                directory / f"cuts_{split}.jsonl.gz",
                _aligned_cuts(experiment, aligner, split, [words, phones]),
            )


def graph(experiment: Experiment, directory: Path) -> None:
    compile_graph(experiment, experiment.options.class_bigram, directory / LG)


def compile_graph(experiment: Experiment, class_bigram: bool, out: Path) -> None:
    lang = experiment_lang(experiment)
    if class_bigram:
        grammar = class_bigram_grammar(experiment.root / "lang" / "lm_text.txt", lang)
    else:
        grammar = ngram_grammar(experiment.root / "lm" / "lm.arpa", lang)
    compiled = compile_lexicon_grammar(lang, grammar)
    logger.info("G has %d arcs, and LG %d", grammar.num_arcs, compiled.num_arcs)
    save_graph(out, compiled)


def decode_gmm(experiment: Experiment, directory: Path) -> None:
    _decode(experiment, "gmm", directory)


def decode_tdnn(experiment: Experiment, directory: Path) -> None:
    _decode(experiment, "tdnn", directory)


def make_decoder(
    experiment: Experiment, model: AcousticModel, directory: Path, source: Path | None = None
) -> Decoder:
    """Compile the model's graph into `directory`, from the LG at `source` or else the recipe's."""
    options, path = experiment.options, directory / "HLG.safetensors"
    if not path.exists():
        save_graph(
            path,
            with_topology(load_graph(source or experiment.root / "graph" / LG), model.topology),
        )
    beams = Beams(options.beam, options.lattice_beam, options.max_active)
    return Decoder(model, experiment_lang(experiment), path, beams)


def decode_splits(experiment: Experiment, decoder: Decoder, directory: Path) -> None:
    """Word lattices, in Kaldi's format, with the transitions that 'tonek2 rescore' needs."""
    write_transitions(
        directory / TRANSITIONS, decoder.model.topology.transitions(), decoder.lang.phones
    )
    for split in HELD_OUT:
        if not (path := directory / split / "lat.1.gz").exists():
            write_lattices(
                decoder.over(list(split_data(experiment, split).values()), experiment.workers),
                path,
                "kaldi",
            )


def _decode(experiment: Experiment, stage: str, directory: Path) -> None:
    options = experiment.options
    decoder = make_decoder(
        experiment, load_acoustic_model(experiment.root / stage / MODEL), directory
    )
    if options.boundary_candidates or options.phrase_final:
        model = BoundaryModel.train(*split_alignments(experiment, "train"), options.tracker)
        decoder.boundaries = replace(
            model, masks=options.boundary_candidates, phrase_final=options.phrase_final
        )
    decode_splits(experiment, decoder, directory)


def _aligned_cuts(
    experiment: Experiment, aligner: Aligner, split: str, ctms: list[BinaryIO]
) -> Iterator[Any]:
    utterances = list(split_data(experiment, split).values())
    for utterance, path in zip(
        utterances, aligner.over(utterances, experiment.workers), strict=True
    ):
        if path is None:
            logger.warning("%s could not be aligned", utterance.id)
            yield utterance.cut
            continue
        alignment = Alignment.of(aligner.timed_words(aligner.words(utterance.text or ""), path))
        for stream, tier in zip(ctms, alignment, strict=True):
            stream.writelines(f"{line}\n".encode() for line in ctm_lines(utterance.id, tier))
        yield with_alignment(utterance.cut, alignment)
