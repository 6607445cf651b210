"""Stages that measure the neural scorer on each first pass, and gather the models that ship."""

import itertools
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tonek2.asr.acoustic import load_acoustic_model
from tonek2.asr.decode import BATCH, Decoder
from tonek2.asr.require import k2
from tonek2.asr.search import batches
from tonek2.corpus.data import Utterance
from tonek2.evaluate.cer import score_texts
from tonek2.evaluate.report import write_report
from tonek2.io.files import atomic_path
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.lattice import Lattice
from tonek2.lattice.tools import path_words
from tonek2.lattice.writing import write_lattices
from tonek2.prosody.loading import SHIPPED_ALIGNER, SHIPPED_SCORER, load_scorer
from tonek2.recipe.comparison import Comparison
from tonek2.recipe.first_pass import decode_splits, make_decoder
from tonek2.recipe.layout import HELD_OUT, MODEL, TRANSITIONS, split_data
from tonek2.recipe.stages import Experiment, Row
from tonek2.recipe.tables import score_row
from tonek2.rescore.arcs import ArcScorer
from tonek2.rescore.icefall import rescore_fsa
from tonek2.rescore.rescoring import rescore_lattices
from tonek2.rescore.weights import Weights

_WEIGHTS = "weights.json"


def rescore(experiment: Experiment, directory: Path) -> list[Row]:
    root, workers = experiment.root, experiment.workers
    rows = _compare(experiment, root / "decode", "gmm", directory / "weights_gmm.json")[
        len(HELD_OUT) :
    ]
    rows += _compare(experiment, root / "decode-tdnn", "tdnn", directory / _WEIGHTS, bounds=True)
    rescore_lattices(
        root / "features" / "cuts_test.jsonl.gz",
        root / "decode-tdnn" / "test",
        directory / "test",
        lang=root / "lang",
        kaldi_model=root / "decode-tdnn" / TRANSITIONS,
        model=root / "scorer" / MODEL,
        weights=directory / _WEIGHTS,
        keep_lattices=False,
        nj=workers.nj,
        scheduler=workers.scheduler,
    )
    write_report(directory / "test", directory / "report.html")
    return rows


def without_pitch(experiment: Experiment, directory: Path) -> list[Row]:
    model = load_acoustic_model(experiment.root / "tdnn-no-pitch" / MODEL)
    decode_splits(experiment, make_decoder(experiment, model, directory), directory)
    return _compare(experiment, directory, "tdnn without pitch", directory / _WEIGHTS)


def ctc(experiment: Experiment, directory: Path) -> list[Row]:
    """Tune on saved FSAs, then rescore test batch by batch, as icefall's decode.py would."""
    decoder = make_decoder(
        experiment, load_acoustic_model(experiment.root / "ctc" / MODEL), directory
    )
    for split in HELD_OUT:
        write_lattices(
            _ctc_results(experiment, split, _IcefallDecoding(decoder)),
            f"{directory / split}/",
            "k2",
        )
    rows = _compare(experiment, directory, "ctc", directory / _WEIGHTS)
    rescoring = _IcefallDecoding(decoder, experiment.root, Weights.load(directory / _WEIGHTS))
    texts = {
        lattice.id: " ".join(
            path_words(lattice, lattice.best_path(lattice.cost(1.0)), decoder.lang.words)
        )
        for lattice in _ctc_results(experiment, "test", rescoring)
    }
    references = {
        name: utterance.text or "" for name, utterance in split_data(experiment, "test").items()
    }
    return [
        *rows,
        score_row("ctc + all streams, by rescore_fsa", "test", score_texts(references, texts)),
    ]


def package(experiment: Experiment, directory: Path) -> None:
    for stage, shipped in ("scorer", SHIPPED_SCORER), ("tdnn", SHIPPED_ALIGNER):
        with atomic_path(directory / shipped.name) as scratch:
            shutil.copyfile(experiment.root / stage / MODEL, scratch)


def _compare(
    experiment: Experiment, decoded: Path, name: str, out: Path, bounds: bool = False
) -> list[Row]:
    scorer = load_scorer(experiment.root / "scorer" / MODEL)
    comparison = Comparison(experiment, decoded, name, [scorer])
    weights = comparison.tuned(scorer.streams)
    weights.save(out)
    untuned = ArcScorer(comparison.system, [scorer]).default_weights()
    rows = comparison.first_pass_rows() + comparison.rows(
        "neural, tone stream", comparison.tuned(["tone"])
    )
    rows += comparison.rows("neural, all streams", weights)
    rows += comparison.rows(
        "neural, default weights", replace(untuned, lm_weight=weights.first_pass_lm_weight)
    )
    return rows + (comparison.bound_rows() if bounds else [])


def _ctc_results(
    experiment: Experiment, split: str, decoding: "_IcefallDecoding"
) -> Iterator[Lattice]:
    utterances = [u for u in split_data(experiment, split).values() if u.cut.has_features]
    return itertools.chain.from_iterable(
        experiment.workers.map(decoding, batches(utterances, BATCH), "ctc", chunk=1)
    )


@dataclass
class _IcefallDecoding:
    """k2's own lattices; or, given weights, the best paths after `rescore_fsa`."""

    decoder: Decoder
    root: Path | None = None
    weights: Weights | None = None

    def __call__(self, utterances: Sequence[Utterance]) -> list[Lattice]:
        lattice = self.decoder.frame_lattices(
            [self.decoder.frame_scores(u) for u in utterances], self.decoder.beams
        )
        if self.root and lattice.num_arcs:
            cuts, model = [u.cut for u in utterances], self.root / "scorer" / MODEL
            lattice = rescore_fsa(
                lattice, cuts, self.root / "lang", model=model, weights=self.weights
            )
            lattice = k2.shortest_path(lattice, use_double_scores=True)
        return lattices_from_dict(fsa_as_dict(lattice), [u.id for u in utterances])
