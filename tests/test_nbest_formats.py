"""N-best lists as recognisers write them."""

import json

import pytest

import tonek2
from tonek2.io.files import write_lines
from tonek2.lattice.reading import read_lattices

ROWS = [
    {"id": "a", "text": "买书, OK", "score": -2.5},
    {"id": "a", "text": "卖书", "score": -1.0},
    {"id": "b", "text": "", "score": -0.5},
]
LISTS = {"a": [("买书, OK", -2.5), ("卖书", -1.0)], "b": [("", -0.5)]}


def lists_in(source):
    return {x.id: [(h.text, h.score) for h in x.hypotheses] for x in read_lattices(source)}


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(json.dumps, ROWS)),
        "\r\n\r\n".join(json.dumps(ROWS[i], ensure_ascii=False) for i in (0, 2, 1)),
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2),
        "\n".join(json.dumps(row, indent=1) for row in ROWS),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lines_and_arrays_read_alike(tmp_path, text, encoding):
    (tmp_path / "lists").write_bytes(text.encode(encoding))
    assert lists_in(tmp_path / "lists") == LISTS
    assert dict(tonek2.best_paths(tmp_path / "lists")) == {"a": ["买书,", "OK"], "b": []}


def test_espnet_directories_at_any_level(tmp_path):
    files = {
        "output.1/1best_recog": (["a 买书, OK"], ["a tensor(-2.5000, device='cuda:0')"]),
        "output.1/2best_recog": (["a 卖书"], ["a tensor(-1.)"]),
        "output.1/10best_recog": (["a 埋书"], ["a -1e1"]),
        "output.2/1best_recog": (["b  "], ["b -0.5"]),
    }
    for name, (texts, scores) in files.items():
        write_lines(tmp_path / "logdir" / name / "text", texts)
        write_lines(tmp_path / "logdir" / name / "score", scores)
    expected = LISTS | {"a": [*LISTS["a"], ("埋书", -10.0)]}
    for source in "", "logdir", "logdir/output.*", "logdir/*/*best_recog":
        assert lists_in(tmp_path / source) == expected
    write_lines(tmp_path / "logdir/output.2/1best_recog/score", ["b high"])
    with pytest.raises(tonek2.InputError, match="1best_recog/score: 'high' is not a score"):
        lists_in(tmp_path)


def test_sherpa_onnx_results_are_named_by_their_files(tmp_path):
    result = {"text": "买书", "tokens": ["买", "书"], "timestamps": [0.2, 0.5], "words": [7, 9]}
    (tmp_path / "a.json").write_text(json.dumps(result | {"ys_log_probs": [-0.5, -0.25]}))
    (tmp_path / "b.json").write_text(json.dumps(result | {"timestamps": [], "words": []}))
    assert lists_in(tmp_path) == {"a": [("买书", -0.75)], "b": [("买书", 0)]}
    assert next(read_lattices(tmp_path)).hypotheses[0].times.words == ["买", "书"]


def test_a_sherpa_onnx_stream_keeps_the_last_result_of_each_segment(tmp_path):
    results = [(0, "我"), (0, "我买"), (1, "书")]
    rows = [{"text": text, "tokens": list(text), "segment": i} for i, text in results]
    write_lines(tmp_path / "a.jsonl", map(json.dumps, rows))
    assert lists_in(tmp_path / "a.jsonl") == {"a": [("我买 书", 0)]}


def test_vosk_results_of_one_recording_are_joined(tmp_path):
    def result(*pairs):
        return {"alternatives": [{"confidence": score, "text": text} for text, score in pairs]}

    printed = [
        {"partial": "我"},
        result(("我 买", 90), ("我 卖", 88)),
        result(("书", 50), ("树", 47)),
    ]
    (tmp_path / "a.json").write_text("\n".join(json.dumps(row, indent=2) for row in printed))
    assert lists_in(tmp_path / "a.json") == {
        "a": [("我 买 书", 140), ("我 卖 书", 138), ("我 买 树", 137)]
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"id": "a", "text": "书"}', "no 'score'"),
        ('{"id": "a", "text": null, "score": 0}', "not a string"),
        ('{"id": "a", "text": "书", "score": 0', "not JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("7", "expected an object"),
    ],
    ids=range(5),
)
def test_a_bad_line_is_named(tmp_path, line, message):
    write_lines(tmp_path / "lists", [json.dumps(ROWS[0]), "", line, json.dumps(ROWS[1])])
    with pytest.raises(tonek2.InputError, match=f"lists, line 3: .*{message}"):
        lists_in(tmp_path / "lists")
