"""``tonek2 transcribe``: the system in an experiment directory, run on new speech."""

import itertools
import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from tonek2.align.recording import Recording, cuts_at_pauses
from tonek2.corpus.data import Utterance, read_data
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, read_audio
from tonek2.io.files import PathLike, write_lines
from tonek2.io.parallel import Workers, progress
from tonek2.io.text import read_table
from tonek2.lattice.writing import write_lattices
from tonek2.recipe import released
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.records import StageRecord, is_outdated, was_edited
from tonek2.recipe.steps.decoding import HLG, TRANSITIONS
from tonek2.recipe.steps.gmm import load_model_and_lang
from tonek2.rescore.rescoring import rescore_lattices

Texts = dict[str, list[str]]

_MODEL = "model.safetensors"
_WEIGHTS = "weights.json"

logger = logging.getLogger(__name__)


class _Stages(NamedTuple):
    """The stages that hold the parts of one system."""

    model: str
    decode: str
    scorer: str
    weights: str


_SYSTEMS = (  # the best first
    _Stages("tdnn", "decode-tdnn", "scorer", "rescore-tdnn"),
    _Stages("gmm", "decode", "rescore", "rescore"),
)


@dataclass(frozen=True)
class TrainedSystem:
    exp_dir: Path
    stages: _Stages

    @classmethod
    def find(cls, exp_dir: Path) -> "TrainedSystem":
        """The best system that the recipe has finished, and that no later change has outdated."""
        systems = [cls(exp_dir.absolute(), stages) for stages in _SYSTEMS]
        decoded = [system for system in systems if system._has_decoded()]
        if not decoded:
            raise InputError(
                f"{exp_dir}: no trained system is here; run the Mandarin recipe with this "
                "--exp-dir, at least through its stage 'decode'"
            )
        current = [system for system in decoded if not system._is_outdated()]
        if not current:
            raise InputError(
                f"{exp_dir}: the stage '{decoded[0].stages.decode}' is older than what it is "
                "built on; run the recipe again"
            )
        chosen = next((system for system in current if system._can_rescore()), current[0])
        chosen._warn(passed_over=[system for system in decoded if system not in current])
        return chosen

    def transcribe_files(self, audio: Sequence[Path], workers: Workers) -> Texts:
        """A file goes by its stem, or by its whole path if another has that stem."""
        paths = list(dict.fromkeys(audio))
        stems = Counter(path.stem for path in paths)
        files = []
        for path in paths:
            name = "_".join((path.stem if stems[path.stem] == 1 else str(path)).split())
            files.append(_AudioFile(name, speaker=name, path=path))
        return self._transcribe(files, workers)

    def transcribe(self, data: PathLike, workers: Workers) -> Texts:
        return self._transcribe(list(read_data(data).values()), workers)

    def _transcribe(self, speech: Sequence["Utterance | _AudioFile"], workers: Workers) -> Texts:
        with tempfile.TemporaryDirectory() as scratch:
            pieces = _write_pieces(speech, Path(scratch, "data"))
            words = self._recognise(Path(scratch, "data"), Path(scratch), workers)
        return {
            name: [word for piece in names for word in words.get(piece, [])]
            for name, names in pieces.items()
        }

    def _recognise(self, data: Path, scratch: Path, workers: Workers) -> Texts:
        lang = self.exp_dir / "lang"
        decode = self.exp_dir / self.stages.decode
        model = self.exp_dir / self.stages.model / _MODEL
        decoder = Decoder(*load_model_and_lang(model, lang), decode / HLG, self._beams())
        lattices = decoder.over(list(read_data(data).values()), workers)
        if not self._can_rescore():
            return {lattice.id: decoder.best_words(lattice) for lattice in lattices}
        write_lattices(lattices, scratch / "lat.1.gz", "kaldi")
        rescore_lattices(
            data,
            scratch / "lat.1.gz",
            scratch / "rescored",
            lang=lang,
            kaldi_model=decode / TRANSITIONS,
            model=self.exp_dir / self.stages.scorer / _MODEL,
            weights=self.exp_dir / self.stages.weights / _WEIGHTS,
            keep_lattices=False,
            nj=workers.nj,
            scheduler=workers.scheduler,
        )
        return {name: text.split() for name, text in read_table(scratch / "rescored/text").items()}

    def _beams(self) -> Beams:
        """Those that dev was decoded with, and so that the weights were tuned for."""
        decode = self.exp_dir / self.stages.decode
        record = StageRecord.load(decode)
        options = record.options if record else released.released_options(decode)
        return Beams(
            options.get("beam", Beams.search),
            options.get("lattice_beam", Beams.output),
            options.get("max_active", Beams.max_active),
        )

    def _has_decoded(self) -> bool:
        return self._has(self.stages.model, _MODEL) and self._has(self.stages.decode, TRANSITIONS)

    def _can_rescore(self) -> bool:
        return self._has(self.stages.scorer, _MODEL) and self._has(self.stages.weights, _WEIGHTS)

    def _has(self, stage: str, name: str) -> bool:
        return (self.exp_dir / stage / name).exists()

    def _is_outdated(self) -> bool:
        decode = self.exp_dir / self.stages.decode
        return is_outdated(decode) or released.was_outdated(decode)

    def _warn(self, passed_over: list["TrainedSystem"]) -> None:
        for system in passed_over:
            logger.warning(
                "the stage '%s' is out of date, so the '%s' model is used",
                system.stages.decode,
                self.stages.model,
            )
        if not self._can_rescore():
            logger.warning(
                "the stage '%s' has not run, so nothing is rescored", self.stages.weights
            )
        for stage in ("lang", "lm"):
            if was_edited(self.exp_dir / stage):
                logger.warning(
                    "%s was edited; run the recipe again for that to count", self.exp_dir / stage
                )


class _AudioFile(NamedTuple):
    """Unlike a wav.scp entry, its name is never taken for a command."""

    id: str
    speaker: str
    path: Path

    def samples(self) -> tuple[np.ndarray, int]:
        return read_audio(self.path)


def _write_pieces(speech: Iterable[Utterance | _AudioFile], directory: Path) -> Texts:
    """Make a Kaldi data directory of short pieces, and return the names of each utterance's."""
    directory.mkdir()
    pieces: Texts = {}
    tables: dict[str, list[str]] = {"wav.scp": [], "utt2spk": []}
    problems = []
    speech = list(speech)
    for utterance in progress(speech, "read audio", len(speech)):
        pieces[utterance.id] = []
        try:
            samples, rate = utterance.samples()
            recording = Recording([(samples[None], rate)], utterance.id)
        except InputError as error:
            problems.append((utterance.id, error))
            continue
        # The search's memory grows with an utterance's length, so long ones are cut up.
        for start, end in itertools.pairwise(cuts_at_pauses(recording)):
            name = "_".join(f"{utterance.id}@{start:.1f}s".split())
            path = directory / f"{len(tables['wav.scp'])}.wav"
            soundfile.write(path, recording.audio(start, end).samples, SAMPLE_RATE, subtype="FLOAT")
            pieces[utterance.id].append(name)
            tables["wav.scp"].append(f"{name} {path}")
            tables["utt2spk"].append(f"{name} {utterance.speaker}")
    if not tables["wav.scp"]:
        raise problems[0][1]
    for name, problem in problems:
        logger.warning("%s was not transcribed: %s", name, problem)
    for table, lines in tables.items():
        write_lines(directory / table, lines)
    return pieces
