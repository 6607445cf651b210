"""Correcting one transcript: what it mends, what it spoils, and tone's share of that.

usage: python benchmarks/correct.py DATA WORK MODEL LANGUAGE_MODEL PART ...

MODEL is shipped or large, and LANGUAGE_MODEL is bert or none. A PART is one of:
  fit        the default weights, from the dev sets
  accuracy   the test sets, with the default weights, and with weights fitted for fewer streams
  lengths    the same sets with --any-length
  hotwords   how many missed terms come back, and what 3,000 that nobody said do
What is heard of each set is kept in WORK.
"""

import gzip
import json
import pickle
import random
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import rjieba

from tonek2.correct.candidates import GAP_FILLER
from tonek2.correct.deciding import decide
from tonek2.correct.pipeline import correcting_pipeline
from tonek2.correct.tuning import errors_after, fit_weights, labelled_candidates
from tonek2.evaluate.cer import count_errors
from tonek2.io.files import write_lines
from tonek2.io.parallel import Workers
from tonek2.text.transcript import said
from tonek2.text.writing.characters import is_han
from tonek2.transcripts.segment import apply_edits
from tonek2.weights import stream_weights

STRONG = ("whisper-large-v3", "owsm-ctc", "seamless")
VOICES = ("s0252", "mdt")
FITTED_ON = ("whisper-large-v3", *VOICES, "conversation")
TRUE = ("true-s0252", "true-mdt", "true-conversation")
UNSAID_TERMS = 3000


@dataclass
class Bench:
    data: Path
    work: Path
    model: str
    language_model: str

    @cached_property
    def pipeline(self):
        return self.pipeline_with()

    @cached_property
    def defaults(self):
        return stream_weights(self.pipeline.weights, self.pipeline.streams)

    def pipeline_with(self, **options):
        source = None if self.language_model == "bert" else self.language_model
        return correcting_pipeline(self.model, source, **options)

    def files(self, name, split):
        """(the data directory, the file of the text to correct). Conversation has only dev."""
        if name.startswith("true-"):
            directory, _ = self.files(name.removeprefix("true-"), split)
            return directory, directory / "text"
        if name == "conversation":
            return self.data / name, self.data / name / "whisper-small.txt"
        if name in STRONG:
            return self.data / "strong" / split, self.data / "strong" / split / f"{name}.txt"
        answers = {}
        with gzip.open(self.data / f"whisper/{name}_{split}.jsonl.gz") as lines:
            for row in map(json.loads, lines):
                answers.setdefault(row["id"], row["text"].strip())
        path = self.work / f"{name}.{split}.txt"
        write_lines(path, map(" ".join, answers.items()))
        return self.data / "voices" / name / split, path

    def heard(self, name, split, terms=None, documents=None, any_length=False):
        split = "dev" if "conversation" in name else split
        given = documents.stem if documents else len(terms or [])
        kind = f"{self.model}.{self.language_model}.{given}" + ".any" * any_length
        path = self.work / f"{name}.{split}.{kind}.pickle"
        if not path.exists():
            pipeline = self.pipeline_with(
                hotwords=terms, documents=documents, any_length=any_length
            )
            examples = labelled_candidates(pipeline, *self.files(name, split), Workers())
            path.write_bytes(pickle.dumps(examples))
        return pickle.loads(path.read_bytes())

    def fitted(self, without=()):
        """Weights from dev, as if the streams named were not there."""
        kept = ~np.isin(self.pipeline.streams, without)
        groups = [
            [x._replace(scored=x.scored._replace(gains=x.scored.gains * kept)) for x in examples]
            for examples in (self.heard(name, "dev") for name in FITTED_ON)
        ]
        return fit_weights(groups, self.pipeline.streams, self.defaults) * kept

    def decided(self, examples, boldness=1.0):
        found = [example.scored for example in examples]
        return decide(found, self.pipeline.streams, self.defaults, boldness)


def fit(bench):
    print(dict(zip(bench.pipeline.streams, bench.fitted().round(2).tolist(), strict=True)))


def accuracy(bench, split="test"):
    fewer = [bench.fitted(["tone", "syllable"]), bench.fitted(["tone"]), bench.defaults]
    print(
        "| input | CER | after | mended | spoiled | gain: text alone | with sounds | with tones |"
    )
    for name in (*STRONG, *VOICES, "conversation", *TRUE):
        examples = bench.heard(name, split)
        counts = [count_errors(x.reference, x.scored.text) for x in examples]
        before, total = sum(c.errors for c in counts), sum(c.total for c in counts)
        saved = np.array([
            count.errors - count_errors(x.reference, apply_edits(x.scored.text, [edit])).errors
            for x, count, decision in zip(examples, counts, bench.decided(examples), strict=True)
            for edit in decision.edits
        ], int)  # fmt: skip
        after = [errors_after(examples, bench.pipeline.streams, weights) for weights in fewer]
        cells = [f"{100 * errors / total:.2f}" for errors in (before, after[-1])]
        cells += [saved[saved > 0].sum(), -saved[saved < 0].sum()]
        cells += [
            f"{100 * (1 - errors / before):.1f}%" if before else f"{1000 * errors / total:.1f}‰"
            for errors in after
        ]
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)


def lengths(bench, split="test", names=(*STRONG, *VOICES, "conversation", *TRUE)):
    pipeline = bench.pipeline_with(any_length=True)
    weights = stream_weights(pipeline.weights, pipeline.streams)
    print("| input | characters | errors | one for one | with other lengths |")
    for name in names:
        examples = bench.heard(name, split, any_length=True)
        counts = [count_errors(x.reference, x.scored.text) for x in examples]
        cells = [sum(c.total for c in counts), sum(c.errors for c in counts)]
        for own in list(map(without_gaps, examples)), examples:
            cells.append(errors_after(own, pipeline.streams, weights))
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)


def without_gaps(example):
    kept = np.array([x.source != GAP_FILLER for x in example.scored.candidates], bool)
    return example._replace(scored=example.scored.only(kept), mended=example.mended[kept])


def hotwords(bench, split="test"):
    print("| input | terms missed | back: no list | with them | errors: no list | unsaid terms |")
    for name in ("whisper-large-v3", "s0252"):
        plain = bench.heard(name, split)
        missed, unsaid = term_lists(bench, plain)
        listed = bench.heard(name, split, sorted({*unsaid, *(t for own in missed for t in own)}))
        count = sum(map(len, missed))
        cells = [count]
        for examples in plain, listed:
            pairs = zip(examples, bench.decided(examples), missed, strict=True)
            texts = ((said(apply_edits(x.scored.text, d.edits)), own) for x, d, own in pairs)
            cells.append(f"{sum(t in text for text, own in texts for t in own) / count:.1%}")
        for examples in plain, bench.heard(name, split, unsaid):
            cells.append(errors_after(examples, bench.pipeline.streams, bench.defaults))
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)


def term_lists(bench, examples):
    """(each reference's nouns and names that its answer lacks, others from Wikipedia)."""
    missed = [{t for t in terms_in(x.reference) if t not in said(x.scored.text)} for x in examples]
    everything_said = " ".join(said(example.reference) for example in examples)
    others = [term for term in sorted(wikipedia_terms(bench)) if term not in everything_said]
    return missed, random.Random(0).sample(others, UNSAID_TERMS)


def terms_in(text):
    tagged = rjieba.tag(text)
    return {word for word, tag in tagged if tag[0] == "n" and len(word) > 1 and is_han(word)}


def wikipedia_terms(bench):
    with gzip.open(bench.data / "text/zh_wiki.txt.gz", "rt", encoding="utf-8") as lines:
        terms = sorted({term for line in list(lines)[::20] for term in terms_in(line)})
    return random.Random(0).sample(terms, len(terms))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fit, accuracy, lengths, hotwords)}
    bench = Bench(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:5])
    bench.work.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[5:]:
        parts[part](bench)
