"""N-best lists as recognisers write them."""

import json

import pytest

import tonek2
from tonek2.correct.rivals import gaps_below_one_best
from tonek2.io.files import write_lines
from tonek2.lattice.reading import read_lattices

ROWS = [
    {"id": "a", "text": "买书, OK", "score": -2.5},
    {"id": "a", "text": "卖书", "score": -1.0},
    {"id": "b", "text": "", "score": -0.5},
]
LISTS = {"a": [("买书, OK", -2.5), ("卖书", -1.0)], "b": [("", -0.5)]}


def segments_in(source):
    return {
        x.id: [[(h.text, h.score) for h in segment.hypotheses] for segment in x.segments]
        for x in read_lattices(source)
    }


def lists_in(source):
    return {name: only for name, (only,) in segments_in(source).items()}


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
    assert lists_in(tmp_path) == {"a": [("买书", -0.75)], "b": [("买书", None)]}
    assert next(read_lattices(tmp_path)).segments[0].hypotheses[0].times.words == ["买", "书"]


@pytest.mark.parametrize("named", [{}, {"id": "a"}])
def test_a_sherpa_onnx_stream_keeps_the_last_result_of_each_segment(tmp_path, named):
    results = [(0, "我"), (0, "我买"), (1, "书"), (0, "我卖")]  # the last is another decoder's
    rows = [
        named | {"text": text, "tokens": list(text), "segment": i, "ys_probs": [-1] * len(text)}
        for i, text in results
    ]
    write_lines(tmp_path / "a.jsonl", map(json.dumps, rows))
    assert segments_in(tmp_path / "a.jsonl") == {"a": [[("我买", -4), ("我卖", -4)], [("书", -2)]]}


def test_vosk_results_are_segments_whose_scores_keep_their_differences(tmp_path):
    def result(*pairs):
        return {"alternatives": [{"confidence": score, "text": text} for text, score in pairs]}

    printed = [
        {"partial": "我"},
        result(("我 买", 90), ("我 卖", 89.9)),
        result(("书", 50), ("树", 47)),
    ]
    (tmp_path / "a.json").write_text("\n".join(json.dumps(row, indent=2) for row in printed))
    gaps = [
        gaps_below_one_best(*zip(*segment, strict=True))[1]
        for segment in segments_in(tmp_path / "a.json")["a"]
    ]
    assert gaps == pytest.approx([0.1, 3])
    assert dict(tonek2.best_paths(tmp_path / "a.json")) == {"a": ["我", "买", "书"]}


def test_a_cut_character_costs_one_hypothesis(tmp_path, caplog):
    lines = [json.dumps(row, ensure_ascii=False).encode() for row in ROWS]
    lines.insert(1, lines[1].replace("书".encode(), "书".encode()[:2]))
    (tmp_path / "lists").write_bytes(b"\n".join(lines))
    assert lists_in(tmp_path / "lists") == LISTS
    assert "lists: characters cut short: 1" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "1\n00:00:01,000 --> 00:00:02,000\n买书\n",
        "WEBVTT\n\n00:01.000 --> 00:02.000\n买书\n",
        "utt1 买书\nutt2 卖书\n",
        "他在买书。\n",
        '{"text": "买书", "segments": []}',
        "[Script Info]\nTitle: 买书\n",
    ],
)
def test_a_transcript_is_not_blamed_on_kaldi(tmp_path, text):
    (tmp_path / "file").write_text(text, "utf-8")
    with pytest.raises(tonek2.InputError, match=r"file.*'tonek2 correct'"):
        lists_in(tmp_path / "file")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"id": "a", "text": "书", "score": "high"}', "not a number"),
        ('{"id": "a", "text": null, "score": 0}', "not a string"),
        ('{"id": "a", "text": "书", "score": 0', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("7", "expected an object"),
    ],
    ids=range(5),
)
def test_a_bad_line_is_named(tmp_path, line, message):
    write_lines(tmp_path / "lists", [json.dumps(ROWS[0]), "", line, json.dumps(ROWS[1])])
    with pytest.raises(tonek2.InputError, match=f"lists, line 3: .*{message}"):
        lists_in(tmp_path / "lists")
