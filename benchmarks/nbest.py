"""Rescoring Whisper's 10-best lists: error rates, and time beside Whisper's own.

usage: python benchmarks/nbest.py accuracy [DATA] [large]
       python benchmarks/nbest.py speed [DATA] WHISPER_MODEL    (needs faster-whisper)
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

from data_directory import data_and_rest

import tonek2
from tonek2.corpus.data import read_data
from tonek2.io.parallel import threads
from tonek2.io.resources import keep_freed_memory
from tonek2.lattice.system import System
from tonek2.rescore.batch import Batch
from tonek2.rescore.nbest import list_pipeline
from tonek2.rescore.tuning import best_texts, tuning_lattices
from tonek2.rescore.weight_search import search_weights
from tonek2.scorers import load_scorers

CORPORA = {"cv": "kaldi/data", "s0252": "voices/s0252", "mdt": "voices/mdt"}
TUNED = {
    "tuned": "tone span syllable alignment words",
    "tuned, without `words`": "tone span syllable alignment",
    "tuned, without `tone`": "span syllable alignment words",
    "tuned, `tone` alone": "tone",
    "tuned, `words` alone": "words",
}
TIMED_UTTERANCES = 40


def accuracy(data, model="shipped"):
    scorer = list_pipeline(System(), load_scorers(str(model)))
    default = scorer.weights
    table = {}
    for corpus, directory in CORPORA.items():
        dev, test = (
            tuning_lattices(
                Batch(read_data(data / directory / s), data / f"whisper/{corpus}_{s}.jsonl.gz"),
                scorer,
            )
            for s in ("dev", "test")
        )
        weights = {
            "Whisper's answer": replace(default, prosody_weight=0),
            "default weights": default,
            "default weights, without `tone`": replace(default, mix=default.mix | {"tone": 0}),
        }
        usable = [lattice for lattice in dev if not lattice.problem]
        for label, names in TUNED.items():
            streams = {name: scorer.streams.index(name) for name in names.split()}
            weights[label] = search_weights(usable, streams)
        for label, chosen in weights.items():
            texts = best_texts(test, chosen, scorer.streams)
            score = tonek2.score_texts(data / directory / "test", texts, best_texts(test, default))
            cell = f"{score.cer:.2f} ({score.relative_gain:.1f}%, p = {score.p_value:.1g})"
            table.setdefault(label, []).append(cell)
    print("| |", " | ".join(CORPORA), "|")
    for label, cells in table.items():
        print(f"| {label} |", " | ".join(cells), "|")


def speed(data, whisper_model):
    """Processor seconds on one thread, with both models loaded. Ours include reading the audio."""
    from faster_whisper import WhisperModel
    from faster_whisper.audio import pad_or_trim
    from faster_whisper.tokenizer import Tokenizer

    whisper = WhisperModel(str(whisper_model), compute_type="int8", cpu_threads=1)
    tokenizer = Tokenizer(whisper.hf_tokenizer, True, task="transcribe", language="zh")
    simplified = tokenizer.encode("以下是普通话的句子。")
    prompt = whisper.get_prompt(tokenizer, simplified, without_timestamps=True)
    rescorer = tonek2.Rescorer()
    utterances = list(read_data(data / "kaldi/data/test").values())
    audio = theirs = ours = 0.0
    for index, utterance in enumerate(utterances[:: len(utterances) // TIMED_UTTERANCES]):
        samples, rate = utterance.samples()
        start = time.process_time()
        encoded = whisper.encode(pad_or_trim(whisper.feature_extractor(samples)))
        (found,) = whisper.model.generate(
            encoded, [prompt], beam_size=10, num_hypotheses=10, return_scores=True
        )
        texts = [tokenizer.decode(tokens) for tokens in found.sequences_ids]
        lengths = map(len, found.sequences_ids)
        scores = [mean * length for mean, length in zip(found.scores, lengths, strict=True)]
        decoded = time.process_time()
        with threads(1):
            rescorer.rescore(*utterance.samples(), texts, scores)
        if index:  # the first one warms both up
            audio += len(samples) / rate
            theirs += decoded - start
            ours += time.process_time() - decoded
    print(f"Whisper: {audio / theirs:.1f} times real time")
    print(f"rescoring: {audio / ours:.0f} times real time, {ours / theirs:.1%} of Whisper's time")


if __name__ == "__main__":
    keep_freed_memory()
    parts = {part.__name__: part for part in (accuracy, speed)}
    data, rest = data_and_rest(sys.argv[2:])
    parts[sys.argv[1]](data, *map(Path, rest))
