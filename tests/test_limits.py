"""The one reader of text: its limits, and what it makes of very short files."""

import gzip
import random

import pytest

from tonek2 import InputError
from tonek2.io import text
from tonek2.io.text import read_json, read_lines, read_text

_LIMIT = 1 << 20


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TRANSCRIPT_BYTES", _LIMIT)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", _LIMIT)
    return tmp_path / "file"


@pytest.mark.parametrize("unit", ["词语\n".encode(), b"\n", b"x", "词\n".encode("utf-16")])
def test_a_small_gzip_that_unpacks_hugely_is_refused_before_its_first_line(file, unit):
    file.write_bytes(gzip.compress(unit * (2 * _LIMIT // len(unit))))
    with pytest.raises(InputError, match="file: over the limit"):
        next(read_lines(file))


def test_a_corpus_is_streamed_but_what_is_held_whole_is_limited(file):
    corpus = random.Random(0).randbytes(_LIMIT).hex("\n", 64)
    file.write_bytes(gzip.compress(corpus.encode(), 1))
    assert [line for _, line in read_lines(file)] == corpus.split()
    with pytest.raises(InputError, match="file: over the limit"):
        read_text(file)
    with pytest.raises(InputError, match="file: over the limit"):
        next(read_lines(file, len(corpus) - 1))
    assert next(read_lines(file, len(corpus)))
    file.write_text(corpus.replace("\n", " "))
    with pytest.raises(InputError, match="file, in one line: over the limit"):
        next(read_lines(file))


def test_json_is_as_deep_as_the_limit_says(file):
    file.write_text("[" * 100 + "]" * 100)
    assert read_json(file)
    file.write_text("[" * 101 + "]" * 101)
    with pytest.raises(InputError, match="100 deep"):
        read_json(file)


@pytest.mark.parametrize(
    ("line", "encoding"),
    [
        ("utt1 該鎮轄有", "gbk"),
        ("銀行業務", "gbk"),
        ("銀行業務", "big5"),
        ("ありがとう", "shift_jis"),
        ("utt1 " + "我们今天去银行办理业务" * 30, "utf-16-le"),
        ("utt1 " + "我们今天去银行办理业务" * 30, "utf-16-be"),
    ],
    ids=lambda value: value[:9],
)
def test_little_evidence_of_an_encoding_is_enough(file, line, encoding):
    file.write_bytes(f"{line}\n".encode(encoding))
    assert read_text(file) == line
