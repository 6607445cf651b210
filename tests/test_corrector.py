"""Correcting one transcript in memory, with the dictionary alone and with the real BERT."""

import gc
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tonek2
from tonek2.corpus.synthetic import speak
from tonek2.correct import pipeline
from tonek2.correct.candidates import SOUND_ALIKE, Candidate, OneBest
from tonek2.correct.changes import reasons_for
from tonek2.correct.context import DEFAULT_LANGUAGE_MODEL, ContextStream
from tonek2.correct.listening import listen
from tonek2.correct.proposing import Proposers
from tonek2.features.signal import Audio
from tonek2.io.files import write_lines
from tonek2.io.text import read_table
from tonek2.models.masked_lm import MaskedText
from tonek2.models.pretrained import pretrained_folder
from tonek2.models.scorer import WordsInContext, score_words
from tonek2.rescore.candidate_lattice import LatticeBuilder
from tonek2.rescore.tone_context import with_tone_context
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.word_batch import WordBatch
from tonek2.transcripts.segment import Edit, Segment, apply_edits

TRUE = {"glasses": "他们在山西卖眼镜。", "students": "今天有25个学生。", "bank": "我在银行看书。"}


def correcting(spoken, **options):
    corrector = tonek2.Corrector(**{"model": "shipped", "language_model": "none"} | options)
    return lambda name, text: corrector.correct(spoken.samples[name], 16_000, text)


@pytest.fixture(scope="module")
def by_dictionary(spoken):
    return correcting(spoken)


@pytest.fixture(scope="module")
def by_bert(spoken):
    pytest.importorskip("transformers")
    return correcting(spoken, language_model=None)


def test_two_wrong_neighbours_become_a_word_of_the_dictionary(by_dictionary):
    result = by_dictionary("bank", "我在寅航，看书。")
    assert result.text == "我在银行，看书。"
    (edit,) = result.edits
    assert (edit.start, edit.end, edit.old, edit.new) == (2, 4, "寅航", "银行")
    assert 0.2 < edit.start_time < edit.end_time < 2
    assert edit.confidence > 0.5
    assert edit.streams["dictionary"] > 2


def test_true_text_and_other_audio_are_left_alone(by_dictionary):
    for name, text in TRUE.items():
        assert by_dictionary(name, text).edits == []
    result = by_dictionary("students", "我在寅航看书，" * 9)
    assert (result.text, bool(result.problem)) == ("我在寅航看书，" * 9, True)


@settings(max_examples=12)
@given(st.lists(st.sampled_from(["", "", "，", " ", "「", "😀", "\r\n"]), min_size=4, max_size=4))
def test_only_the_mended_characters_change_and_in_the_texts_own_script(by_dictionary, marks):
    text = "{}我在{}寅航{}看書{}".format(*marks)
    result = by_dictionary("bank", text)
    assert result.text == apply_edits(text, result.edits) == text.replace("寅航", "銀行")


def test_boldness_moves_the_threshold(spoken):
    assert correcting(spoken, boldness=0)("bank", "我在寅航看书").edits == []
    careful, bold = (correcting(spoken, boldness=x)("bank", "我在寅航看书") for x in (0.001, 5))
    assert (len(careful.edits), len(bold.edits)) == (0, 1)
    with pytest.raises(tonek2.InputError, match="boldness"):
        correcting(spoken, boldness=float("nan"))


def test_a_long_recording_is_corrected_in_stretches(spoken):
    pause = np.zeros(20 * 16_000)
    samples = np.concatenate([part for name in TRUE for part in (spoken.samples[name], pause)])
    text = "".join(TRUE.values())
    corrector = tonek2.Corrector(model="shipped", language_model="none")
    result = corrector.correct(samples, 16_000, text.replace("银行", "寅航"))
    assert result.text == text
    assert 40 < result.edits[0].start_time < len(samples) / 16_000 - 20


def test_without_the_extra_it_says_what_it_lacks(spoken, monkeypatch, caplog):
    monkeypatch.setattr(pipeline, "large_is_installed", lambda: False)
    result = tonek2.Corrector().correct(spoken.samples["bank"], 16_000, "我在寅航看书")
    assert result.text == "我在银行看书"
    assert "[large]" in caplog.text


def test_a_hotword_replaces_a_word_only_where_the_tones_say_so(spoken):
    assert (
        correcting(spoken, hotwords=["杉熙"])("glasses", "他们在闪溪卖眼镜").text
        == "他们在杉熙卖眼镜"
    )
    other_tones = correcting(spoken, hotwords=["杉熙 shan4 xi4"], boldness=20)
    assert "杉熙" not in other_tones("glasses", "他们在山溪卖眼镜").text


def test_a_hotword_that_the_text_has_stays(spoken):
    assert correcting(spoken, hotwords=["寅航"])("bank", "我在寅航看书").edits == []


def test_rescoring_takes_hotwords_for_lists_and_refuses_them_for_lattices(spoken, toy, tmp_path):
    rescorer = tonek2.Rescorer(hotwords=["杉熙"])
    result = rescorer.rescore(spoken.samples["glasses"], 16_000, ["他们在闪溪卖眼镜"], [-1])
    assert (result.text, result.edits[0].source) == ("他们在杉熙卖眼镜", "hotword")
    with pytest.raises(tonek2.InputError, match="tonek2 correct"):
        toy.rescore(tmp_path, hotwords=["杉熙"])


def test_tuned_weights_are_for_correcting_and_only_with_the_same_models(spoken, tmp_path, cli):
    write_lines(tmp_path / "heard", ["bank 我在寅航看书", "glasses 他们在山西卖演镜"])
    models = ["--data", spoken.root, "--model", "shipped", "--language-model", "none"]
    tuned = cli("tune", *models, "--text", tmp_path / "heard", "--out", tmp_path / "weights")
    assert "too few" in tuned.stderr
    assert json.loads((tmp_path / "weights").read_text())["mix"]["dictionary"] > 0
    files = ["--text", tmp_path / "heard", "--out", tmp_path / "out"]
    cli("correct", *models, *files, "--weights", tmp_path / "weights")
    assert read_table(tmp_path / "out")["bank"] == "我在银行看书"
    with pytest.raises(tonek2.InputError, match="tune --text"):
        correcting(spoken, weights=tonek2.Weights(mix={"tone": 1, "span": 1, "syllable": 1}))


def test_bert_mends_a_homophone_that_only_the_context_shows(by_bert, by_dictionary):
    text = "今天有25各学生。"
    assert by_dictionary("students", text).text == text
    result = by_bert("students", text)
    assert result.text == TRUE["students"]
    assert result.edits[0].streams["context"] > 1


def test_bert_leaves_true_text_and_what_nothing_can_settle(by_bert):
    for name, text in [*TRUE.items(), ("glasses", "它们在山西卖眼镜。")]:
        assert by_bert(name, text).edits == []


def test_threads_get_the_results_of_one_thread(by_bert):
    requests = [("students", "今天有25各学生。"), ("bank", "我在寅航看输。")]
    alone = [by_bert(*request) for request in requests]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda request: by_bert(*request), requests * 3)) == alone * 3


def test_shared_passes_agree_with_plain_bert_masking_one_character():
    transformers = pytest.importorskip("transformers")
    folder = pretrained_folder(DEFAULT_LANGUAGE_MODEL)
    plain = transformers.pipeline("fill-mask", str(folder), device=torch.device("cpu"))
    text = "北京是中国的首都，有 3000 多年的历史，每年有很多游客来这里参观。"
    places = [text.index(character) for character in "京都历客"]
    masked = MaskedText(ContextStream().model, "", text, "")
    masked.mask((place, place + 1) for place in places)
    for place in places:
        (found,) = plain(f"{text[:place]}[MASK]{text[place + 1 :]}", targets=text[place])
        ours = masked.log_probability((place, place + 1), text[place])
        assert ours == pytest.approx(np.log(found["score"]), abs=0.3)
        assert masked.log_probability((place, place + 1), "猫") < ours - 5


def test_a_folder_that_is_no_language_model_is_named(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(tonek2.InputError, match=tmp_path.name):
        tonek2.Corrector(model="shipped", language_model=tmp_path)


@pytest.mark.parametrize(("start", "old", "new"), [(6, "守都", "首都"), (7, "督", "都")])
def test_rereading_is_plain_berts_pseudo_likelihood_less_what_masking_whole_said(start, old, new):
    transformers = pytest.importorskip("transformers")
    plain = transformers.pipeline(
        "fill-mask", str(pretrained_folder(DEFAULT_LANGUAGE_MODEL)), device=torch.device("cpu")
    )
    end = start + len(old)
    right = "北京是中国的首都之一。"
    wrong = right[:start] + old + right[end:]

    def pseudo_likelihood(text):
        masked = ((f"{text[:i]}[MASK]{text[i + 1 :]}", text[i]) for i in range(start - 1, end + 1))
        return sum(np.log(plain(row, targets=target)[0]["score"]) for row, target in masked)

    text = MaskedText(ContextStream().model, "", wrong, "")
    (added,) = text.reread([((start, end), old, new)])
    whole = text.log_probability((start, end), new) - text.log_probability((start, end), old)
    assert abs(added) > 3
    assert whole + added == pytest.approx(
        pseudo_likelihood(right) - pseudo_likelihood(wrong), abs=1.5
    )


def test_a_promising_change_is_reread_and_counts_a_completed_phrase(by_bert):
    (edit,) = by_bert("students", "今天有二十五个学升。").edits
    assert edit.new == "生"
    assert edit.streams["reread"] > 0
    assert edit.streams["phrase"] == 0
    (edit,) = by_bert("students", "今天有二石五个学生。").edits
    assert edit.new == "十"
    assert edit.streams["phrase"] > 0


def test_what_was_heard_is_freed_without_the_garbage_collector(spoken):
    pytest.importorskip("transformers")
    correct = correcting(spoken, model="large", language_model=None, hotwords=["银行"])

    def audios():
        return sum(issubclass(type(item), Audio) for item in gc.get_objects())

    correct("bank", "我在寅航看书。")  # loading leaves cycles of its own
    gc.collect()
    gc.disable()
    try:
        before = audios()
        assert correct("bank", "我在寅航看书。").edits
        assert audios() == before
    finally:
        gc.enable()


@pytest.mark.parametrize("model", ["shipped", "large"])
@pytest.mark.parametrize("language_model", ["none", None])
def test_every_default_listens(spoken, model, language_model):
    """Only the audio can tell that these people sell."""
    if model == "large" or not language_model:
        pytest.importorskip("transformers")
    corrector = tonek2.Corrector(
        model=model, language_model=language_model, hotwords=["卖眼镜"], boldness=1000
    )
    samples = speak(["他们", "卖", "眼镜"], "f2")

    def evidence(written):
        result = corrector.correct(samples, 16_000, f"他们{written}眼镜")
        (edit,) = (edit for edit in result.edits + result.doubts if edit.new == "卖")
        return edit.streams

    assert evidence("买")["tone"] > 0.3
    assert evidence("带")["syllable"] > 0.3


def test_the_segments_on_both_sides_are_read_with_a_segment(spoken, tmp_path, cli, monkeypatch):
    seen = []
    propose = Proposers.candidates

    def spy(self, one_best):
        seen.append((one_best.text_before, one_best.text, one_best.text_after))
        return propose(self, one_best)

    monkeypatch.setattr(Proposers, "candidates", spy)
    padded = [np.pad(spoken.samples[name], 8000) for name in TRUE]
    soundfile.write(tmp_path / "talk.wav", np.concatenate(padded), 16_000)
    write_lines(tmp_path / "talk.txt", TRUE.values())
    files = [tmp_path / "talk.wav", tmp_path / "talk.txt", "--out", tmp_path / "out"]
    cli("correct", *files, "--model", "shipped", "--language-model", "none")
    first, second, third = TRUE.values()
    assert seen == [("", first, second), (first, second, third), (second, third, "")]


def test_bert_hears_of_the_neighbouring_segments_through_its_stream():
    pytest.importorskip("transformers")
    cat = Candidate((Edit(7, 8, "鸟", "猫"),), SOUND_ALIKE)

    def gain(**neighbours):
        one_best = OneBest("所以我买了一只鸟。", (), Audio.of(np.zeros(1), 16_000), **neighbours)
        return ContextStream().gains(one_best, [cat])[0, 0]

    assert gain(text_before="家里老鼠太多") > gain(text_before="我喜欢鸟的叫声") + 2
    assert gain(text_after="它很会抓老鼠") > gain(text_after="它很会飞") + 1


def test_each_candidates_gains_are_those_of_its_path_through_a_lattice(spoken):
    """Scoring three words is the quick way; the lattice's whole path is the obvious one."""
    text = pipeline.correcting_pipeline("shipped", "none")
    audio = Audio.of(spoken.samples["glasses"], 16_000)
    one_best = text.proposers.one_best(Segment.of_text("他们在闪溪买演镜"), audio)
    candidates = text.proposers.candidates(one_best)
    gains = listen(text.scorers, one_best, candidates).gains
    spoken_words = WordBatch.of_sequence([word.timed for word in one_best.words])

    def path_score(candidates):
        builder = LatticeBuilder()
        builder.add(one_best, candidates)
        lattice, *tones = with_tone_context(builder.lattice("u"))
        arcs = WordsInContext(lattice.pronunciations, lattice.pronunciation, lattice.edges, *tones)
        return score_words(text.scorers[0], audio, arcs, spoken_words)[
            lattice.path_with_only(0)
        ].sum(0)

    assert len(candidates) > 10
    for candidate, gain in zip(candidates, gains, strict=True):
        assert gain == pytest.approx(path_score([candidate]) - path_score([]), abs=1e-3)


def test_candidates_and_reasons_follow_the_users_readings(spoken, tmp_path):
    write_lines(tmp_path / "readings", ["银行 ba1 li2", "饮料 yin2 hang2"])
    result = correcting(spoken, pinyin_overrides=tmp_path / "readings")("bank", "我在寅航看书")
    assert result.text == "我在饮料看书"
    reasons = reasons_for("我在寅航看书", result.edits[0], Pronouncer(tmp_path / "readings"))
    assert reasons[0].english.startswith("both are yín háng")
