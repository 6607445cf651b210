"""A step of float32 training, beside the same step through torch's own layers.

usage: python benchmarks/training.py RECIPE_EXP_DIR

Times are by the clock, and include drawing the batch and updating the weights.
"""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from tonek2.asr.neural_model import NeuralModel
from tonek2.asr.neural_training import train_acoustic_model
from tonek2.io.memory import keep_freed_memory
from tonek2.io.parallel import threads
from tonek2.nn.encoder import EncoderConfig
from tonek2.nn.examples import Examples
from tonek2.nn.fitting import Schedule
from tonek2.nn.training_cache import open_cache
from tonek2.prosody.neural_training import train_network
from tonek2.prosody.span_network import ENCODER, SpanNetwork
from tonek2.recipe.steps.data import read_aligned
from tonek2.text.lang import read_symbols

UTTERANCES = 200  # which make an epoch of the least length, 15 steps
ROUNDS = 3


def step_seconds(train, model, examples, plain):
    """The times from each update of the weights to the next, in one epoch."""
    updates = []
    update = torch.optim.AdamW.step

    def noted(optimiser):
        update(optimiser)
        updates.append(time.perf_counter())

    with ExitStack() as patches:
        patches.enter_context(patch("torch.optim.AdamW.step", noted))
        patches.enter_context(patch("tonek2.nn.fitting._has_fast_bfloat16", return_value=False))
        for module in ("encoder", "linear") if plain else ():
            check = f"tonek2.nn.{module}.is_float32_on_cpu"
            patches.enter_context(patch(check, return_value=False))
        train(model, examples, Schedule(epochs=1))
    return np.diff(updates)


def main(exp):
    copies = open_cache(exp / "augment")
    alignments = read_aligned(exp / "align/cuts_train.jsonl.gz")[1]
    names = [name for name in alignments if name in copies][:UTTERANCES]
    examples = Examples(names, copies, alignments)
    phones = read_symbols(exp / "lang/phones.txt")
    models = {
        "TDNN": (train_acoustic_model, NeuralModel(phones, copies.tracker, EncoderConfig(), False)),
        "scorer": (train_network, SpanNetwork(ENCODER)),
    }
    print("| model | threads | torch's layers, ms | ours, ms | ratio |")
    print("| --- | --- | --- | --- | --- |")
    for name, (train, model) in models.items():
        for count in (1, 2):
            with threads(count):
                rounds = [
                    [step_seconds(train, model, examples, plain) for plain in (True, False)]
                    for _ in range(ROUNDS)
                ]
            peer, ours = 1000 * np.median(rounds, axis=(0, 2))
            print(f"| {name} | {count} | {peer:.0f} | {ours:.0f} | {ours / peer:.2f} |", flush=True)


if __name__ == "__main__":
    keep_freed_memory()
    main(Path(sys.argv[1]))
