"""A few sentences spoken by espeak-ng, which the shipped models can align and mostly hear."""

import json

import pytest
import soundfile

from tonek2.corpus.synthetic import speak
from tonek2.io.files import write_lines

SENTENCES = {
    "glasses": "他们 在 山西 卖 眼镜",
    "students": "今天 有 二十五 个 学生",
    "bank": "我 在 银行 看 书",
}


class SpokenData:
    def __init__(self, root):
        pytest.importorskip("espeakng_loader")
        self.root = root
        self.samples = {name: speak(text.split(), "f2") for name, text in SENTENCES.items()}
        for name, samples in self.samples.items():
            soundfile.write(root / f"{name}.wav", samples, 16_000)
        write_lines(root / "wav.scp", (f"{name} {root / name}.wav" for name in SENTENCES))
        write_lines(root / "text", (f"{name} {text}" for name, text in SENTENCES.items()))


def write_lists(path, lists):
    """From {utterance: [(text, score), ...]}."""
    rows = (
        {"id": name, "text": text, "score": score}
        for name, hypotheses in lists.items()
        for text, score in hypotheses
    )
    write_lines(path, (json.dumps(row, ensure_ascii=False) for row in rows))
    return path
