from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tonek2
from tonek2.io.text import read_table
from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.units import inventory, spell
from tonek2.text.lexicons.vocabulary import build_lang, choose_readings
from tonek2.text.readings.kana import morae
from tonek2.text.readings.pinyin import SPELLINGS, parse_syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import pronounce
from tonek2.text.readings.sandhi import tones_before
from tonek2.text.readings.typed_pinyin import parse_reading, read_overrides
from tonek2.text.writing.normalise import normalise, scoring_units
from tonek2.text.writing.segmentation import into_vocabulary, segment

SYLLABLES = [parse_syllable(spelling) for spelling in sorted(SPELLINGS)]


def spelled(syllables):
    return " ".join(map(str, syllables))


@pytest.mark.parametrize(
    "text", ["lv4", "lü4", "lu:4", "lǜ", "LV4", "LǛ", "lu\u0308\u0300", "ｌｖ４"]
)
def test_every_spelling_of_lv4(text):
    assert str(parse_syllable(text)) == "lv4"


def test_neutral_tones_and_what_is_not_pinyin():
    assert {str(parse_syllable(text)) for text in ("ma5", "ma0", "ma")} == {"ma5"}
    assert [parse_syllable(text) for text in ("hello", "ma7", "", "x")] == [None] * 4


@given(st.sampled_from(SYLLABLES), st.integers(1, 5), st.booleans())
def test_syllables_survive_spelling_and_our_phone_sets(syllable, tone, erhua):
    syllable = syllable._replace(tone=tone, erhua=erhua and syllable.final not in ("e", "er"))
    assert parse_syllable(str(syllable)) == syllable
    for units in ("initial-final", "phoneme"):
        assert set(spell([syllable], units)) <= set(inventory(units))


def test_the_phoneme_set_has_the_papers_64_models():
    assert len(inventory("phoneme")) == 1 + 64


@pytest.mark.parametrize(
    ("word", "citation", "surface"),
    [
        ("永远", "yong3 yuan3", "yong2 yuan3"),
        ("两手", "liang3 shou3", "liang2 shou3"),
        ("展览馆", "zhan3 lan3 guan3", "zhan2 lan2 guan3"),
        ("你追我赶", "ni3 zhui1 wo3 gan3", "ni3 zhui1 wo2 gan3"),
        ("一个", "yi1 ge4", "yi2 ge4"),
        ("一些", "yi1 xie1", "yi4 xie1"),
        ("第一次", "di4 yi1 ci4", "di4 yi1 ci4"),
        ("一九一一", "yi1 jiu3 yi1 yi1", "yi1 jiu3 yi1 yi1"),
        ("不是", "bu4 shi4", "bu2 shi4"),
        ("爸爸", "ba4 ba5", "ba4 ba5"),
        ("哪儿", "nar3", "nar3"),
        ("女儿", "nv3 er2", "nv3 er2"),
        ("銀行", "yin2 hang2", "yin2 hang2"),
    ],
)
def test_citation_and_surface_tones(word, citation, surface):
    assert spelled(Pronouncer().readings(word)[0].reading) == citation
    assert spelled(pronounce(word).syllables) == surface


def test_sandhi_across_words_is_optional():
    assert tones_before("我", parse_syllable("wo3"), 3) == (2, 3)
    assert tones_before("我", parse_syllable("wo3"), 0) == (3, 3)
    assert tones_before("一", parse_syllable("yi1"), 4) == (2, 1)


def test_transcripts_as_people_write_them():
    assert normalise("２００８年，他買了　1,200個iPhone！[noise]𠮷") == [
        "二零零八年",
        "他买了",
        "一千二百个",
        "IPHONE",
        "[NOISE]",
        "𠮷",
    ]
    assert scoring_units("乾隆 说 OK <UNK>。") == ["乾", "隆", "说", "OK"]
    assert segment("我们去银行") == ["我们", "去", "银行"]
    assert into_vocabulary("中国银行业", {"中国", "银行"}) == ["中国", "银行", "业"]


@given(st.text(max_size=30))
def test_any_text_normalises_and_segments_without_loss(text):
    once = normalise(text)
    assert all(token and not any(char.isspace() for char in token) for token in once)
    assert "".join(segment(text)) == "".join(once)


def test_overrides_beat_corpus_pinyin_which_beats_guesses(tmp_path):
    (tmp_path / "overrides").write_text("# a place\n六安 lù ān\n", "utf-8")
    attested = [
        (word, parse_reading(text.split()))
        for word, text in [("六安", "liu4 an1"), ("地方", "di4 fang5")]
    ]
    counts = Counter(["六安", "地方", "朝阳", "一"])
    readings = choose_readings(counts, 10, attested, read_overrides(tmp_path / "overrides"))
    assert [[spelled(r) for r in readings[word]] for word in ("六安", "地方", "朝阳")] == [
        ["lu4 an1"],
        ["di4 fang5"],
        ["chao2 yang2", "zhao1 yang2"],
    ]
    lang = build_lang(readings, "initial-final")
    assert lang.pronunciations["一"] == [("ii", "i1"), ("ii", "i2"), ("ii", "i4")]
    lang.write(tmp_path / "lang")
    assert Lang.read(tmp_path / "lang") == lang
    (tmp_path / "overrides").write_text("\n六安 lu4\n", "utf-8")
    with pytest.raises(tonek2.InputError, match="overrides, line 2"):
        read_overrides(tmp_path / "overrides")


def test_kana():
    assert morae("きょう") == [("k", "y", "o"), ("o",)]
    assert morae("シャッターン") == [("sh", "a"), ("Q",), ("t", "a"), ("a",), ("N",)]
    with pytest.raises(ValueError, match="not kana"):
        morae("漢")


SIMPLIFIED, TRADITIONAL, JAPANESE = (
    "我们今天去银行办理业务",
    "我們今天去銀行辦理業務",
    "お握り おにぎり いつごろ",
)


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        (name, SIMPLIFIED + "𠮷")
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "gb18030")
    ]
    + [("big5", TRADITIONAL), ("cp950", TRADITIONAL + "恒")]
    + [("gbk", TRADITIONAL), ("shift_jis", JAPANESE)],
)
def test_encodings_and_untidy_lines(tmp_path, encoding, text):
    (tmp_path / "text").write_bytes(f"utt1\t{text} \r\n\r\nutt2\u3000{text}".encode(encoding))
    assert read_table(tmp_path / "text") == {"utt1": text, "utt2": text}


def test_damage_to_utf_8_is_named_and_not_taken_for_another_encoding(tmp_path):
    data = f"u {SIMPLIFIED * 2}".encode() + b"\xe4\xb9"
    data.decode("gb18030")
    (tmp_path / "text").write_bytes(b"a b\n" + data)
    with pytest.raises(tonek2.InputError, match="line 2: 'utf-8'"):
        read_table(tmp_path / "text")


def test_an_ambiguous_encoding_asks_for_the_option(tmp_path, cli):
    (tmp_path / "ref").write_bytes("u 梁诚".encode("gbk"))
    (tmp_path / "hyp").write_text("u 梁诚", "utf-8")
    assert "--encoding" in cli("score", tmp_path / "ref", tmp_path / "hyp", fails=True).stderr
    assert (
        "%CER 0.00" in cli("score", tmp_path / "ref", tmp_path / "hyp", "--encoding", "gbk").stdout
    )
