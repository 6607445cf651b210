"""Putting a pipeline together from a user's models, weights and options."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tonek2.align.aligner import TextAligner
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.reading import as_list
from tonek2.lattice.system import System
from tonek2.models.masked_lm import FOLDER_VARIABLE
from tonek2.models.scorer import Scorer
from tonek2.rescore.hotwords import Hotwords, Terms
from tonek2.rescore.pipeline import Pipeline
from tonek2.rescore.rivals import rival_detours
from tonek2.rescore.sound_alikes import SoundAlikes
from tonek2.rescore.source import LatticeSource, Source
from tonek2.rescore.text_source import TextSource
from tonek2.scorers import load_scorer
from tonek2.streams.context import DEFAULT_LANGUAGE_MODEL, ContextStream, RereadingStream
from tonek2.streams.listening import AlignmentStream, ScorerStream
from tonek2.streams.stream import Stream
from tonek2.streams.words import DictionaryStream, LikenessStream, WordCountStream
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.weights import Weights, check_streams, overridden

Models = PathLike | Sequence[PathLike] | None


class Overrides(NamedTuple):
    """The single weights that a user may give, over those of a file or the defaults."""

    lm_weight: float | None = None
    prosody_weight: float | None = None
    char_bonus: float | None = None


def load_scorers(models: Models, device: str = "cpu") -> list[Scorer]:
    return [load_scorer(path, device) for path in as_list(models or ["shipped"])]


def language_model_stream(source: PathLike | None, device: str) -> ContextStream:
    """By default, from the folder that the environment names, or else from the hub."""
    stream = ContextStream(
        str(source or os.environ.get(FOLDER_VARIABLE) or DEFAULT_LANGUAGE_MODEL), device
    )
    stream.fetch()  # here, and not in each worker at once
    return stream


def lattice_pipeline(
    system: System,
    scorers: Sequence[Scorer],
    pinyin_overrides: PathLike | None = None,
    hotwords: Terms | None = None,
    device: str = "cpu",
) -> Pipeline:
    """For a recogniser's lattices, with every stream at its default weight."""
    if hotwords is not None:
        raise InputError(
            "a lattice has no room for new words; rescore without --hotwords, and give them to "
            "'tonek2 correct' with the text that results"
        )
    source = LatticeSource(system, scorers[0], Pronouncer(pinyin_overrides))
    return _with_default_weights(source, scorers, [])


def list_pipeline(
    system: System,
    scorers: Sequence[Scorer],
    pinyin_overrides: PathLike | None = None,
    hotwords: Terms | None = None,
    device: str = "cpu",
) -> Pipeline:
    """For n-best lists, with every stream at its default weight. A large model brings BERT."""
    source = _text_source(system, scorers[0], pinyin_overrides, hotwords, device)
    streams: list[Stream] = [AlignmentStream(), WordCountStream()]
    if any(scorer.acoustic_model for scorer in scorers):
        streams.append(language_model_stream(None, device))
    return _with_default_weights(source, scorers, streams)


def transcript_pipeline(
    scorers: Sequence[Scorer],
    context: ContextStream | None,
    pinyin_overrides: PathLike | None = None,
    hotwords: Terms | None = None,
    device: str = "cpu",
) -> Pipeline:
    """For single transcripts, to which it proposes sound-alikes of its own."""
    source = _text_source(System(), scorers[0], pinyin_overrides, hotwords, device)
    proposers = [*source.proposers, SoundAlikes(scorers[0], context)]
    source = replace(source, proposers=proposers, skip_unmatched=True)
    streams = [AlignmentStream(), LikenessStream(), DictionaryStream()]
    if context:
        streams += [context, RereadingStream(context)]
    return _with_default_weights(source, scorers, streams)


def with_weights(
    pipeline: Pipeline, weights: Weights | PathLike | None, overrides: Overrides | None = None
) -> Pipeline:
    """The pipeline under a user's weights, with only the streams that they name.

    Args:
        weights: None keeps the defaults, which count for less where a first pass is confident.
    """
    if weights is None:
        return replace(
            pipeline, weights=overridden(pipeline.weights, *overrides or ()), untuned=True
        )
    chosen = weights if isinstance(weights, Weights) else Weights.load(weights)
    needed = [name for stream in pipeline.scorer_streams for name in stream.names]
    check_streams(chosen, pipeline.streams, needed)
    others = [
        stream
        for stream in pipeline.other_streams
        if not chosen.mix or any(chosen.mix.get(name) for name in stream.names)
    ]
    return replace(pipeline, other_streams=others, weights=overridden(chosen, *overrides or ()))


def scorer_streams(scorers: Sequence[Scorer]) -> list[ScorerStream]:
    """A name that comes again gets a number, and the scorers share the default weights equally."""
    seen: Counter[str] = Counter()
    streams = []
    for scorer in scorers:
        seen.update(scorer.streams)
        names = (name if seen[name] == 1 else f"{name}-{seen[name]}" for name in scorer.streams)
        streams.append(ScorerStream(scorer, tuple(names), 1 / len(scorers)))
    return streams


def _text_source(
    system: System,
    scorer: Scorer,
    pinyin_overrides: PathLike | None,
    hotwords: Terms | None,
    device: str,
) -> TextSource:
    pronouncer = Pronouncer(pinyin_overrides)
    return TextSource(
        TextAligner(scorer.acoustic_model, pronouncer, device),
        [rival_detours],
        LatticeSource(system, scorer, pronouncer),
        None if hotwords is None else Hotwords(hotwords, scorer, pronouncer),
    )


def _with_default_weights(
    source: Source, scorers: Sequence[Scorer], others: Sequence[Stream]
) -> Pipeline:
    listening = scorer_streams(scorers)
    mix = {
        name: weight
        for stream in [*listening, *others]
        for name, weight in zip(stream.names, stream.default_weights(source.is_text), strict=True)
    }
    return Pipeline(source, listening, others, Weights(mix=mix))
