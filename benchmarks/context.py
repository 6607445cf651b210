"""Correcting from documents: what they mend, and whether the speech wins where it leaves them.

usage: python benchmarks/context.py DATA WORK MODEL LANGUAGE_MODEL PART ...

The arguments are those of correct.py. A PART is one of:
  fit        the default weights of the documents' streams, from the dev sets
  accuracy   the test sets
  speed      a million characters of context, and 10,000 hotwords, against neither
"""

import gzip
import random
import sys
import time
from pathlib import Path

import numpy as np
from correct import Bench, terms_in, wikipedia_terms

from tonek2.corpus.data import read_data
from tonek2.correct.candidates import DOCUMENT
from tonek2.correct.deciding import decide
from tonek2.correct.pipeline import SpokenSegment
from tonek2.correct.tuning import errors_after, fit_weights
from tonek2.evaluate.cer import read_texts
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.files import write_lines
from tonek2.text.transcript import said
from tonek2.text.writing.characters import is_han
from tonek2.text.writing.segmentation import cut
from tonek2.transcripts.segment import Segment, apply_edits
from tonek2.weights import stream_weights

WHISPER = "whisper-large-v3"
OTHER_TEXT = 10  # times as many sentences as are said
OWN_STREAMS = ("passage", "resemblance", "copied", "replaced", "added", "dropped")


class Scripts:
    """Documents for one set, each a list of lines."""

    def __init__(self, bench, name, split):
        self.bench, self.name, self.split = bench, name, split
        self.true = [example.reference.replace(" ", "") for example in bench.heard(name, split)]
        self.other = random.Random(0).sample(wikipedia(bench), OTHER_TEXT * len(self.true))

    def heard(self, label, lines):
        path = self.bench.work / f"{self.name}.{self.split}.{label}.txt"
        write_lines(path, random.Random(0).sample(lines, len(lines)))
        return self.bench.heard(self.name, self.split, documents=path)

    def with_two_replaced(self):
        """(the true sentences with two characters replaced, what was put into each)."""
        chance = random.Random(0)
        others = list(filter(is_han, "".join(self.other)))
        lines, planted = [], []
        for sentence in self.true:
            characters = list(sentence)
            places = [i for i, character in enumerate(sentence) if is_han(character)]
            new = chance.sample([x for x in chance.sample(others, 50) if x not in sentence], 2)
            for place, character in zip(chance.sample(places, 2), new, strict=True):
                characters[place] = character
            lines.append("".join(characters))
            planted.append(new)
        return lines, planted

    def left_by_the_speaker(self):
        """The true sentences, most with two words changed, dropped or added."""
        chance = random.Random(0)
        others = [word for word in cut("".join(self.other[:500])) if is_han(word) and len(word) < 3]
        for sentence in self.true:
            words = cut(sentence)
            places = [i for i, word in enumerate(words) if is_han(word)]
            for place in chance.sample(places, min(2, len(places)) * (chance.random() < 0.6)):
                word, other = words[place], chance.choice(others)
                ways = other[0] + word[1:], word[:-1] + other[-1], other, "", word + other
                words[place] = chance.choice(ways)
            yield "".join(words)

    def names_alone(self):
        """As on slides: the nouns and names that the recogniser missed, among other text."""
        examples = self.bench.heard(self.name, self.split)
        missed = {
            t for x in examples for t in terms_in(x.reference) if t not in said(x.scored.text)
        }
        return self.heard("names", [*sorted(missed), *self.other[: len(self.true)]])

    def by_halves(self):
        """Each half of the sentences, corrected with the other half as context."""
        middle = len(self.true) // 2
        first = self.heard("second-half", self.true[middle:])[:middle]
        return first, self.heard("first-half", self.true[:middle])[middle:]


def wikipedia(bench):
    with gzip.open(bench.data / "text/zh_wiki.txt.gz", "rt", encoding="utf-8") as lines:
        return lines.read().splitlines()


def streams_and_weights(bench):
    write_lines(bench.work / "any.txt", ["文字"])
    pipeline = bench.pipeline_with(documents=bench.work / "any.txt")
    return pipeline.streams, stream_weights(pipeline.weights, pipeline.streams)


def fit(bench):
    """Only the documents' own candidates are fitted. The other streams' weights stay."""
    streams, weights = streams_and_weights(bench)
    is_own = np.isin(streams, OWN_STREAMS)

    def own_part(example):
        kept = np.array([x.source == DOCUMENT for x in example.scored.candidates], bool)
        scored = example.scored.only(kept)
        rest = scored.gains @ (weights * ~is_own)
        priced = [x._replace(prior=odds) for x, odds in zip(scored.candidates, rest, strict=True)]
        scored = scored._replace(candidates=priced, gains=scored.gains[:, is_own])
        return example._replace(scored=scored, mended=example.mended[kept])

    scripts = Scripts(bench, WHISPER, "dev")
    groups = [
        scripts.heard("left", [*scripts.other, *scripts.left_by_the_speaker()]),
        scripts.heard("other", scripts.other),
        scripts.heard("replaced", scripts.other + scripts.with_two_replaced()[0]),
        scripts.names_alone(),
        *Scripts(bench, "s0252", "dev").by_halves(),
    ]
    fitted = fit_weights([list(map(own_part, x)) for x in groups], OWN_STREAMS, weights[is_own])
    print(dict(zip(OWN_STREAMS, fitted.round(2).tolist(), strict=True)))


def accuracy(bench, split="test"):
    streams, weights = streams_and_weights(bench)

    def report(name, label, *groups):
        plain = bench.heard(name, split)
        before = errors_after(plain, bench.pipeline.streams, bench.defaults, boldness=0)
        without = errors_after(plain, bench.pipeline.streams, bench.defaults)
        after = sum(errors_after(examples, streams, weights) for examples in groups)
        print(f"| {name} | {label} | {before} | {without} | {after} | {1 - after / before:.1%} |")

    print("| input | context | errors | with no context | with it | gain |")
    scripts = Scripts(bench, WHISPER, split)
    report(WHISPER, "true and other text", scripts.heard("true", scripts.other + scripts.true))
    report(WHISPER, "other text", scripts.heard("other", scripts.other))
    report(WHISPER, "names and other text", scripts.names_alone())
    lines, planted = scripts.with_two_replaced()
    examples = scripts.heard("replaced", scripts.other + lines)
    report(WHISPER, "two characters replaced", examples)
    decisions = decide([example.scored for example in examples], streams, weights, 1.0)
    written = sum(
        character in said(apply_edits(example.scored.text, decision.edits))
        and character not in said(example.scored.text)
        for example, decision, own in zip(examples, decisions, planted, strict=True)
        for character in own
    )
    print(f"written in: {written} of {2 * len(planted)}", flush=True)
    report("s0252", "the other half", *Scripts(bench, "s0252", split).by_halves())


def speed(bench, seconds=600):
    """Each clip goes through the three pipelines in turn. Loading the models is left out."""
    directory, text = bench.files(WHISPER, "test")
    utterances = read_data(directory)
    million = "\n".join(wikipedia(bench))[: 10**6]
    write_lines(bench.work / "million.txt", [million])
    settings = {
        "neither": {},
        "a million characters": {"documents": bench.work / "million.txt"},
        "10,000 terms": {"hotwords": wikipedia_terms(bench)[:10_000]},
    }
    spoken = [SpokenSegment(Segment.of_text(x), utterances[n]) for n, x in read_texts(text).items()]
    pipelines, loading, working = {}, {}, dict.fromkeys(settings, 0.0)
    bench.pipeline(spoken[-1])
    for label, options in settings.items():
        start = time.process_time()
        pipelines[label] = bench.pipeline_with(**options)
        pipelines[label](spoken[-1])
        loading[label] = time.process_time() - start
    heard = 0.0
    while heard < seconds:
        item = spoken.pop(0)
        heard += len(item.utterance.audio().samples) / SAMPLE_RATE
        for label, pipeline in pipelines.items():
            start = time.process_time()
            pipeline(item)
            working[label] += time.process_time() - start
    print(f"| | seconds to start | for {heard:.0f} s of speech | added to ten minutes |")
    totals = {label: loading[label] + working[label] * 600 / heard for label in settings}
    for label, total in totals.items():
        added = total / totals["neither"] - 1
        print(f"| {label} | {loading[label]:.1f} | {working[label]:.1f} | {added:.0%} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fit, accuracy, speed)}
    bench = Bench(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:5])
    bench.work.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[5:]:
        parts[part](bench)
