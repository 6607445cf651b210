"""Where one stage finds what another made."""

from tonek2.corpus.alignments import Aligned, alignments_from_cuts
from tonek2.corpus.data import Data, read_data
from tonek2.io.text import read_lines
from tonek2.recipe.stages import Experiment
from tonek2.text.lang import Lang
from tonek2.text.lexicon import Readings
from tonek2.text.readings import parse_reading
from tonek2.train.scorers import timed_words

MODEL = "model.safetensors"
LG = "LG.safetensors"
TRANSITIONS = "transitions.txt"
HELD_OUT = ("dev", "test")


def split_data(experiment: Experiment, split: str) -> Data:
    """A split's utterances, with their stored features."""
    return read_data(experiment.root / "features" / f"cuts_{split}.jsonl.gz")


def split_audio(experiment: Experiment, split: str) -> Data:
    return read_data(experiment.root / "corpus" / f"recordings_{split}.jsonl.gz")


def experiment_lang(experiment: Experiment) -> Lang:
    return Lang.read(experiment.root / "lang")


def experiment_readings(experiment: Experiment) -> Readings:
    readings: Readings = {}
    for _, line in read_lines(experiment.root / "lang" / "pinyin.tsv"):
        word, _, surface = line.split("\t")
        readings.setdefault(word, []).append(parse_reading(surface.split()) or ())
    return readings


def split_alignments(experiment: Experiment, split: str) -> tuple[Data, Aligned]:
    data = read_data(experiment.root / "align" / f"cuts_{split}.jsonl.gz")
    return data, timed_words(alignments_from_cuts(data))
