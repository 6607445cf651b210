"""``tonek2 tune``: score every arc once, then search the weights."""

import logging

import numpy as np

from tonek2.corpus.data import read_data
from tonek2.errors import InputError
from tonek2.evaluate.cer import score_texts
from tonek2.io.files import PathLike
from tonek2.io.parallel import Workers
from tonek2.lattice.paths import best_path
from tonek2.lattice.reading import Sources
from tonek2.lattice.system import System
from tonek2.rescore.arcs import ArcScorer
from tonek2.rescore.batch import Batch, Models, Tally, load_scorers
from tonek2.rescore.search import Trial, TrialMaker, search_weights
from tonek2.rescore.weights import Weights

logger = logging.getLogger(__name__)


def tune_weights(
    data: PathLike,
    lattices: Sources,
    *,
    lang: PathLike | None = None,
    kaldi_model: PathLike | None = None,
    frame_shift: float | None = None,
    model: Models = None,
    nj: int = 1,
    scheduler: str | None = None,
) -> Weights:
    """The weights that give the fewest errors against the transcripts in `data`.

    `model` is one scorer or several, whose scores are weighted together. The default is the
    shipped scorer, which a list can name as ``"shipped"``.
    """
    utterances = read_data(data)
    references = {name: u.text for name, u in utterances.items() if u.text is not None}
    if not references:
        raise InputError(f"{data}: it has no transcripts to tune against")
    scorer = ArcScorer(System.read(lang, kaldi_model, frame_shift), load_scorers(model))
    trials = [
        t
        for t in make_trials(Batch(utterances, lattices, Workers(nj, scheduler)), scorer)
        if t.id in references
    ]
    if all(trial.problem for trial in trials):
        raise InputError(f"{data}: no utterance has a transcript, audio and a usable lattice")
    weights = search_weights(
        [t for t in trials if not t.problem], {name: i for i, name in enumerate(scorer.streams)}
    )
    before, after = trial_texts(trials, weights), trial_texts(trials, weights, scorer.streams)
    logger.info(
        "on the tuning set: %s",
        score_texts({t.id: references[t.id] for t in trials}, after, before),
    )
    return weights


def make_trials(batch: Batch, scorer: ArcScorer) -> list[Trial]:
    tally, trials = Tally(), []
    for trial in batch.map(scorer, TrialMaker(scorer), "score arcs"):
        tally.add(trial.id, trial.problem)
        trials.append(trial)
    tally.finish()
    return trials


def trial_texts(
    trials: list[Trial], weights: Weights, streams: list[str] | None = None
) -> dict[str, str]:
    """The best texts under `weights`, given the trials' `streams`; else the first pass's."""
    texts = {}
    for trial in trials:
        vector = [1.0, 1 / (weights.first_pass_lm_weight or trial.lm_weight)]
        if streams and not trial.problem:
            gains = [-weights.prosody_weight * weights.mix.get(name, 0.0) for name in streams]
            vector = [1.0, 1 / (weights.lm_weight or trial.lm_weight), -weights.char_bonus, *gains]
        cost = trial.columns[:, : len(vector)] @ np.array(vector)
        path = best_path(trial.src.astype(np.int64), trial.dst.astype(np.int64), cost)
        texts[trial.id] = " ".join(filter(None, (trial.words[word] for word in trial.word[path])))
    return texts
