"""The recognisers that the Mandarin recipe leaves in an experiment directory."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tonek2.correct.context import ContextStream
from tonek2.correct.corrector import Corrector
from tonek2.errors import InputError
from tonek2.lattice.system import System
from tonek2.recipe import released
from tonek2.recipe.asr.beam_search import Beams
from tonek2.recipe.asr.decode import Decoder
from tonek2.recipe.records import StageRecord, is_outdated, was_edited
from tonek2.recipe.steps.decoding import HLG, TRANSITIONS
from tonek2.recipe.steps.gmm import load_model_and_lang
from tonek2.rescore.pipeline import Pipeline, lattice_pipeline
from tonek2.scorers import load_scorers

_WEIGHTS = "weights.json"

logger = logging.getLogger(__name__)


class _Parts(NamedTuple):
    """Where one system's parts are, in the experiment directory.

    Attributes:
        decode, rescore: stages.
        editable: the stages whose files users change by hand.
        reads: whether a language model rescores, and `correct`'s proposals follow.
    """

    model: str
    decode: str
    scorers: tuple[str, ...]
    rescore: str
    lang: str = "lang"
    editable: tuple[str, ...] = ("lang", "lm")
    reads: bool = False


_SYSTEMS = (  # the best first
    _Parts(
        "large/recogniser.safetensors",
        "decode-large",
        ("large/large.safetensors", "prosody-large/model.safetensors"),
        "rescore-large",
        lang="graph-large/lang",
        editable=("graph-large",),
        reads=True,
    ),
    _Parts("tdnn/model.safetensors", "decode-tdnn", ("scorer/model.safetensors",), "rescore-tdnn"),
    _Parts("gmm/model.safetensors", "decode", ("rescore/model.safetensors",), "rescore"),
)


@dataclass(frozen=True)
class TrainedSystem:
    exp_dir: Path
    parts: _Parts

    @classmethod
    def find(cls, exp_dir: Path) -> "TrainedSystem":
        """The best system that the recipe has finished, and that no later change has outdated."""
        systems = [cls(exp_dir.absolute(), parts) for parts in _SYSTEMS]
        decoded = [system for system in systems if system._has_decoded()]
        if not decoded:
            raise InputError(
                f"{exp_dir}: no trained system is here; run the Mandarin recipe with this "
                "--exp-dir, at least through its stage 'decode'"
            )
        current = [system for system in decoded if not system._is_outdated()]
        if not current:
            raise InputError(
                f"{exp_dir}: the stage '{decoded[0].parts.decode}' is older than what it is "
                "built on; run the recipe again"
            )
        chosen = next((system for system in current if system._can_rescore()), current[0])
        chosen._warn(passed_over=[system for system in decoded if system not in current])
        return chosen

    def decoder(self, device: str) -> Decoder:
        """With the beams that dev was decoded with, and so that the weights were tuned for."""
        options = self._options(self.parts.decode)
        beams = Beams(
            options.get("beam", Beams.search),
            options.get("lattice_beam", Beams.output),
            options.get("max_active", Beams.max_active),
        )
        model, lang = (self.exp_dir / path for path in (self.parts.model, self.parts.lang))
        graph = self.exp_dir / self.parts.decode / HLG
        return Decoder(*load_model_and_lang(model, lang, device), graph, beams)

    def system(self) -> System:
        transitions = self.exp_dir / self.parts.decode / TRANSITIONS
        return System.read(self.exp_dir / self.parts.lang, transitions)

    def rescoring(self, system: System, device: str) -> Pipeline | None:
        """Under the weights that were tuned on dev; None if the recipe stopped before that."""
        if not self._can_rescore():
            return None
        scorers = load_scorers([self.exp_dir / path for path in self.parts.scorers], device)
        context = ContextStream.if_named(self._language_model(), device)
        pipeline = lattice_pipeline(system, scorers, context=context)
        return pipeline.with_weights(self.exp_dir / self.parts.rescore / _WEIGHTS)

    def corrector(self, device: str, **users_words: Any) -> Corrector | None:
        """The large system ends with one. Another gets one only for the user's own words."""
        given = {name: value for name, value in users_words.items() if value}
        if self.parts.reads and self._can_rescore():
            given["model"] = self.exp_dir / self.parts.scorers[0]
            given["language_model"] = self._language_model()
        return Corrector(device=device, **given) if given else None

    def _language_model(self) -> str | None:
        options = self._options(self.parts.rescore)
        return options.get("language_model", "default") if self.parts.reads else None

    def _options(self, stage: str) -> dict[str, Any]:
        record = StageRecord.load(self.exp_dir / stage)
        return record.options if record else released.released_options(self.exp_dir / stage)

    def _has_decoded(self) -> bool:
        return self._has(self.parts.model, f"{self.parts.decode}/{TRANSITIONS}")

    def _can_rescore(self) -> bool:
        return self._has(*self.parts.scorers, f"{self.parts.rescore}/{_WEIGHTS}")

    def _has(self, *paths: str) -> bool:
        return all((self.exp_dir / path).exists() for path in paths)

    def _is_outdated(self) -> bool:
        decode = self.exp_dir / self.parts.decode
        return is_outdated(decode) or released.was_outdated(decode)

    def _warn(self, passed_over: list["TrainedSystem"]) -> None:
        for system in passed_over:
            logger.warning(
                "the stage '%s' is out of date, so the '%s' model is used",
                system.parts.decode,
                Path(self.parts.model).parent,
            )
        if not self._can_rescore():
            logger.warning("the stage '%s' has not run, so nothing is rescored", self.parts.rescore)
        for stage in self.parts.editable:
            if was_edited(self.exp_dir / stage):
                logger.warning(
                    "%s was edited; run the recipe again for that to count", self.exp_dir / stage
                )
