"""Stages that prepare manifests, the lang directory and features."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lhotse import Features, LilcomChunkyWriter, fastcopy

from tonek2.corpus.corpora import SPLITS, download_corpus, prepare_corpus
from tonek2.corpus.data import SIGNAL_FIELD, Utterance
from tonek2.corpus.manifests import write_manifest
from tonek2.errors import InputError
from tonek2.features.extractors import FbankPitch, FbankPitchConfig
from tonek2.features.signal import MEL_FILTERS
from tonek2.io.files import write_lines
from tonek2.io.text import read_fields, read_lines
from tonek2.recipe.layout import split_audio
from tonek2.recipe.stages import Experiment
from tonek2.text.lang import UNKNOWN
from tonek2.text.lexicon import Readings, build_lang, choose_readings, spoken_forms
from tonek2.text.ngram import arpa_vocabulary, train_arpa
from tonek2.text.normalise import is_han
from tonek2.text.readings import Reading, fits, guess_readings, parse_reading, read_overrides
from tonek2.text.sandhi import citation_tones
from tonek2.text.segment import into_vocabulary, segment
from tonek2.text.units import UNIT_SETS

logger = logging.getLogger(__name__)


def corpus(experiment: Experiment, directory: Path) -> None:
    name, source = experiment.options.corpus, Path(experiment.options.corpus_dir)
    if name == "synthetic":
        source = directory / "synthetic"
    elif not experiment.options.corpus_dir:
        raise InputError(f"--corpus {name} needs --corpus-dir")
    elif experiment.options.download:
        source = download_corpus(name, source)
    elif (source / {"thchs30": "thchs", "aishell": "aishell"}.get(name, "-")).is_dir():
        source = source / name.removesuffix("30")  # where lhotse's download puts it
    for split, manifests in prepare_corpus(name, source, directory).items():
        supervisions = manifests["supervisions"]
        hours, speakers = (
            sum(s.duration for s in supervisions) / 3600,
            {s.speaker for s in supervisions},
        )
        logger.info(
            "%s: %d utterances, %.2f hours, %d speakers",
            split,
            len(supervisions),
            hours,
            len(speakers),
        )


def lang(experiment: Experiment, directory: Path) -> None:
    options = experiment.options
    if options.units not in UNIT_SETS:
        raise InputError(f"--units must be one of {', '.join(UNIT_SETS)}")
    overrides = read_overrides(options.pinyin_overrides) if options.pinyin_overrides else {}
    training = split_audio(experiment, "train").values()
    segmented, text = directory / ".segmented.txt", directory / "lm_text.txt"
    write_lines(segmented, _sentences(experiment, [u.text or "" for u in training]))
    counts = Counter(word for _, words in read_fields(segmented) for word in words if is_han(word))
    size = options.vocabulary
    if options.arpa:
        known = [word for word in arpa_vocabulary(options.arpa) if is_han(word)]
        counts = Counter(char for word in counts.elements() for char in word) + Counter(known)
        size = len(counts)
    attested = (pair for utterance in training for pair in _attested(utterance))
    readings = choose_readings(counts, size, attested, overrides)
    build_lang(readings, options.units).write(directory)
    write_lines(
        directory / "pinyin.tsv",
        (
            "\t".join(
                [word, *(" ".join(map(str, r)) for r in (citation_tones(word, reading), form))]
            )
            for word in readings
            for reading in readings[word]
            for form in spoken_forms(word, [reading])
        ),
    )
    write_lines(text, _in_vocabulary(segmented, readings))
    segmented.unlink()
    logger.info("%d words, from %d running words", len(readings), counts.total())


def language_model(experiment: Experiment, directory: Path) -> None:
    options, arpa = experiment.options, directory / "lm.arpa"
    if options.arpa:
        write_lines(arpa, (line for _, line in read_lines(options.arpa)))
    else:
        train_arpa(
            experiment.root / "lang" / "lm_text.txt", arpa, options.lm_order, options.lm_prune
        )


def features(experiment: Experiment, directory: Path) -> None:
    extraction = _Extraction(experiment.options.tracker)
    for split in SPLITS:
        utterances = list(split_audio(experiment, split).values())
        matrices = experiment.workers.map(extraction, utterances, f"features of {split}")
        with LilcomChunkyWriter(directory.resolve() / f"features_{split}") as writer:
            cuts = (
                extraction.stored(u, matrix, writer)
                for u, matrix in zip(utterances, matrices, strict=True)
            )
            write_manifest(directory / f"cuts_{split}.jsonl.gz", cuts)


@dataclass(frozen=True)
class _Extraction:
    tracker: str

    def __call__(self, utterance: Utterance) -> np.ndarray | str:
        extractor = FbankPitch(FbankPitchConfig(tracker=self.tracker, num_filters=MEL_FILTERS))
        try:
            matrix = extractor.extract(*utterance.samples())
        except InputError as error:
            return str(error)
        return matrix if len(matrix) else "it is shorter than one frame"

    def stored(self, utterance: Utterance, matrix: np.ndarray | str, writer: Any) -> Any:
        cut = utterance.cut.with_id(utterance.id)
        if isinstance(matrix, str):
            logger.warning("%s has no features: %s", cut.id, matrix)
            return cut
        stored = Features(
            FbankPitch.name, *matrix.shape, 0.01, cut.sampling_rate, cut.start, cut.duration,
            writer.name, writer.storage_path, writer.write(cut.id, matrix),
            cut.recording_id, cut.channel,
        )  # fmt: skip
        return fastcopy(cut, features=stored, custom={SIGNAL_FIELD: self.tracker})


def _sentences(experiment: Experiment, transcripts: list[str]) -> Iterator[str]:
    yield from transcripts
    if experiment.options.lm_text:
        lines = (line for _, line in read_lines(experiment.options.lm_text))
        yield from map(" ".join, experiment.workers.map(segment, lines, "segment", chunk=500))


def _in_vocabulary(segmented: Path, readings: Readings) -> Iterator[str]:
    seen = set()
    for _, words in read_fields(segmented):
        pieces = [piece for word in words for piece in into_vocabulary(word, readings)]
        seen.update(pieces)
        yield " ".join(piece if piece in readings else UNKNOWN for piece in pieces)
    yield from (word for word in readings if word not in seen)  # so that every word can be decoded


def _attested(utterance: Utterance) -> Iterator[tuple[str, Reading]]:
    """Each word with its share of the corpus's own pinyin, if the two line up."""
    custom = utterance.cut.supervisions[0].custom or {}
    left = (
        parse_reading(custom["pinyin"].split()) if custom.get("pinyin_source") == "corpus" else None
    )
    pairs = []
    for word in (utterance.text or "").split() if left else []:
        assert left is not None
        size = next((n for n in range(1, len(word) + 1) if fits(word, left[:n])), 0)
        reading, left = left[:size], left[size:]
        if not size:
            return
        # Third-tone sandhi with the next word belongs to the sentence, not to this word.
        if reading[-1].tone == 2 and any(
            r[-1] == reading[-1].with_tone(3) for r in guess_readings(word)
        ):
            reading = (*reading[:-1], reading[-1].with_tone(3))
        pairs.append((word, reading if len(word) > 1 else citation_tones(word, reading)))
    if not left:
        yield from pairs
