"""Compiling the decoding graph, and decoding to word lattices."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.parallel import Workers
from tonek2.io.text import read_fields
from tonek2.lattice.formats.kaldi_model import write_transitions
from tonek2.lattice.writing import write_lattices
from tonek2.models.acoustic import AcousticModel
from tonek2.models.large import LargeAcousticModel
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.boundaries import BoundaryModel
from tonek2.recipe.asr.class_bigram import class_bigram_grammar
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.asr.graphs import (
    compile_lexicon_grammar,
    load_graph,
    ngram_grammar,
    save_graph,
    with_topology,
)
from tonek2.recipe.steps.data import read_aligned, read_sets
from tonek2.recipe.steps.gmm import load_model_and_lang
from tonek2.rescore.confidence import HEARD_BY_LARGE
from tonek2.text.lexicons.lang import UNKNOWN, Lang
from tonek2.text.lexicons.ngram import arpa_vocabulary
from tonek2.text.readings.pronunciation import base_phone

HLG = "HLG.safetensors"
TRANSITIONS = "transitions.txt"

logger = logging.getLogger(__name__)


def make_graph(
    lang: PathLike, out: PathLike, arpa: PathLike | None, class_bigram: PathLike | None
) -> None:
    """LG, from an ARPA model or else from the text of a class bigram."""
    tables = Lang.read(lang)
    _check_lexicon_is_used(Path(lang, "lexicon.txt"), tables)
    if arpa and not class_bigram:
        _check_vocabularies(tables, arpa)
        grammar = ngram_grammar(arpa, tables)
    elif class_bigram and not arpa:
        grammar = class_bigram_grammar(class_bigram, tables)
    else:
        raise InputError("give either --arpa or --class-bigram")
    graph = compile_lexicon_grammar(tables, grammar)
    logger.info("G has %d arcs, and LG %d", grammar.num_arcs, graph.num_arcs)
    save_graph(out, graph, tables)


def decode_sets(
    data: Sequence[PathLike],
    model: PathLike,
    lang: PathLike,
    graph: PathLike,
    out: Path,
    *,
    beams: Beams,
    boundary_data: PathLike | None,
    boundary_candidates: bool,
    phrase_final: float,
    toneless: bool,
    device: str,
    workers: Workers,
) -> None:
    """Write NAME/lat.1.gz for each data set, with the transitions that `tonek2 rescore` needs."""
    sets = read_sets(data)
    decoder = load_decoder(model, lang, graph, beams, out, device)
    if toneless:
        if not isinstance(decoder.model, LargeAcousticModel):
            raise InputError(f"{model}: --toneless needs a large model")
        decoder.model.toneless = True
    if boundary_candidates or phrase_final:
        if not boundary_data:
            raise InputError("--boundary-candidates and --phrase-final need --boundary-data")
        trained = BoundaryModel.train(*read_aligned(boundary_data), decoder.model.tracker)
        decoder.boundaries = replace(trained, masks=boundary_candidates, phrase_final=phrase_final)
    topology = decoder.model.topology
    if not topology.states:
        raise InputError(f"{model}: Kaldi lattices need an HMM, and this is a CTC model")
    transitions = replace(topology.transitions(), lm_weight=decoder.model.lm_weight)
    write_transitions(out / TRANSITIONS, transitions, decoder.lang.phones)
    if isinstance(decoder.model, LargeAcousticModel):
        write_lines(out / HEARD_BY_LARGE, ["so rescoring holds its default weights back"])
    for name, utterances in sets.items():
        write_lattices(decoder.over(utterances, workers), out / name / "lat.1.gz", "kaldi")
        write_lines(out / name / "num_jobs", ["1"])


def load_decoder(
    model: PathLike,
    lang: PathLike,
    graph: PathLike,
    beams: Beams,
    directory: Path,
    device: str = "cpu",
) -> Decoder:
    """`make_decoder`, from files that are checked to go together."""
    acoustic_model, tables = load_model_and_lang(model, lang, device)
    return make_decoder(acoustic_model, tables, load_graph(graph, tables), beams, directory)


def make_decoder(
    model: AcousticModel, lang: Lang, lexicon_grammar: Any, beams: Beams, directory: Path
) -> Decoder:
    """Expand LG by the model's topology, and save that in `directory` for the workers to load."""
    save_graph(directory / HLG, with_topology(lexicon_grammar, model.topology), lang)
    return Decoder(model, lang, directory.absolute() / HLG, beams)


def _check_lexicon_is_used(path: Path, lang: Lang) -> None:
    """A lang directory's words are read from phones/align_lexicon.txt, where it has one."""
    if not path.exists():
        return
    listed = {(word, tuple(map(base_phone, phones))) for _, (word, *phones) in read_fields(path)}
    if any(word not in ("", UNKNOWN) for word, _ in listed ^ set(lang.lexicon)):
        logger.warning(
            "%s differs from phones/align_lexicon.txt, which is used. For an edit of it to count, "
            "run the stage 'lang', or 'tonek2 prepare-lang'",
            path,
        )


def _check_vocabularies(lang: Lang, arpa: PathLike) -> None:
    words = lang.pronunciations.keys() - {"", UNKNOWN}
    missing = sorted(words - set(arpa_vocabulary(arpa)))
    if len(missing) == len(words):
        raise InputError(f"{arpa}: none of its words is in the lexicon of {lang.path}")
    if missing:
        logger.warning(
            "%s lacks %d of the lexicon's words, such as %s. They will never be recognised: add "
            "them to the language model's text, or to its unigrams",
            arpa,
            len(missing),
            " ".join(missing[:3]),
        )
