"""Tone modelling and lattice rescoring for Mandarin speech recognition.

The public interface is the names below and the module ``tonek2.pitch.extractors``. Everything else
may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tonek2.align.corpus import align_transcripts
    from tonek2.corpus.corpora import prepare_corpus
    from tonek2.correct.corrector import Corrector
    from tonek2.correct.files import correct_file
    from tonek2.errors import InputError
    from tonek2.evaluate.cer import score_texts
    from tonek2.lattice.tools import best_paths, convert_lattices
    from tonek2.pages.report import write_report
    from tonek2.pitch.rapt import StreamingPitch
    from tonek2.pitch.trackers import track_pitch
    from tonek2.rescore.icefall import rescore_fsa
    from tonek2.rescore.rescoring import rescore_lattices
    from tonek2.rescore.service import Rescorer
    from tonek2.rescore.tuning import tune_weights
    from tonek2.tones.hearing import hear_tones
    from tonek2.tones.survey import survey_tones
    from tonek2.train.scorers import train_scorer
    from tonek2.weights import Weights

__version__ = "0.3.0"
__all__ = [
    "Corrector",
    "InputError",
    "Rescorer",
    "StreamingPitch",
    "Weights",
    "align_transcripts",
    "best_paths",
    "convert_lattices",
    "correct_file",
    "hear_tones",
    "prepare_corpus",
    "rescore_fsa",
    "rescore_lattices",
    "score_texts",
    "survey_tones",
    "track_pitch",
    "train_scorer",
    "tune_weights",
    "write_report",
]

# Loaded on first use: torch alone takes seconds to import, and k2 may be absent.
_MODULES = {
    "Corrector": "correct.corrector",
    "InputError": "errors",
    "Rescorer": "rescore.service",
    "StreamingPitch": "pitch.rapt",
    "Weights": "weights",
    "align_transcripts": "align.corpus",
    "best_paths": "lattice.tools",
    "convert_lattices": "lattice.tools",
    "correct_file": "correct.files",
    "hear_tones": "tones.hearing",
    "survey_tones": "tones.survey",
    "prepare_corpus": "corpus.corpora",
    "rescore_fsa": "rescore.icefall",
    "rescore_lattices": "rescore.rescoring",
    "score_texts": "evaluate.cer",
    "track_pitch": "pitch.trackers",
    "train_scorer": "train.scorers",
    "tune_weights": "rescore.tuning",
    "write_report": "pages.report",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'tonek2' has no attribute '{name}'")
    return getattr(importlib.import_module(f"tonek2.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
