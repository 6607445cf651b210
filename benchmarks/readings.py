"""Polyphone accuracy on the CPP set, from github.com/kakaobrain/g2pM.

python benchmarks/readings.py g2pM/data/test.sent g2pM/data/test.lb
"""

import sys
from pathlib import Path

from pypinyin import Style, lazy_pinyin

from tonek2.text.readings.pinyin import parse_syllable
from tonek2.text.readings.pronouncer import Pronouncer


def main(sentences: Path, labels: Path) -> None:
    pronouncer = Pronouncer()
    lines = sentences.read_text("utf-8").splitlines()
    right = {"pypinyin": 0, "our likeliest reading": 0, "among our readings": 0}
    for line, label in zip(lines, labels.read_text("utf-8").split(), strict=True):
        before, polyphone, after = line.split("▁")
        text = before + polyphone + after
        truth = parse_syllable("er5" if label == "r5" else label)
        ours = [reading[0] for reading, _ in pronouncer.among(list(text), len(before))]
        theirs = lazy_pinyin(text, Style.TONE3, errors=list)[len(before)]
        right["pypinyin"] += parse_syllable(theirs) == truth
        right["our likeliest reading"] += ours[:1] == [truth]
        right["among our readings"] += truth in ours
    for name, count in right.items():
        print(f"{name}: {count / len(lines):.1%} of {len(lines)}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
