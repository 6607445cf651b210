"""How a word sounds: dictionaries, context, overrides and typed pinyin."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tonek2.text.lexicons.vocabulary import spoken_forms
from tonek2.text.readings import dictionary
from tonek2.text.readings.pinyin import SPELLINGS, parse_syllable
from tonek2.text.readings.polyphones import polyphone_model
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import TimedWord, pronounce
from tonek2.text.readings.typed_pinyin import fits, parse_typed_pinyin
from tonek2.text.transcript import transcript_words
from tonek2.text.word_batch import WordBatch
from tonek2.text.writing.segmentation import segment

SYLLABLES = [parse_syllable(spelling) for spelling in sorted(SPELLINGS)]
PRONOUNCER = Pronouncer()


def spelled(reading):
    return " ".join(map(str, reading))


def likeliest(words, pronouncer=PRONOUNCER):
    return " ".join(spelled(c[0].reading) if c else "-" for c in pronouncer.in_sentence(words))


@pytest.mark.parametrize(
    ("word", "first", "others"),
    [
        ("的", "de5", ["di4"]),
        ("了", "le5", ["liao3"]),
        ("着", "zhe5", ["zhao2", "zhuo2"]),
        ("長", "chang2", ["zhang3"]),
        ("窗户", "chuang1 hu5", ["chuang1 hu4"]),
        ("东西", "dong1 xi5", ["dong1 xi1"]),
        ("小孩儿", "xiao3 hair2", ["xiao3 hai2 er2"]),
        ("婴儿", "ying1 er2", []),
        ("头髮", "tou2 fa5", []),
        ("副校长", "fu4 xiao4 zhang3", []),
        ("星期", "xing1 qi1", []),
        ("垃圾", "la1 ji1", ["le4 se4"]),
    ],
)
def test_a_word_has_each_plausible_reading(word, first, others):
    readings = [spelled(candidate.reading) for candidate in PRONOUNCER.readings(word)]
    assert readings[0] == first
    assert set(others) <= set(readings)


@pytest.mark.parametrize(
    ("text", "pinyin"),
    [
        ("银行行长", "yin2 hang2 hang2 zhang3"),
        ("我得走了", "wo3 dei3 zou3 le5"),
        ("他得了第一", "ta1 de2 le5 di4 yi1"),
        ("字写得好", "zi4 xie3 de5 hao3"),
        ("他高兴地说", "ta1 gao1 xing4 de5 shuo1"),
        ("这块地很大", "zhe4 kuai4 di4 hen3 da4"),
        ("我的目的", "wo3 de5 mu4 di4"),
        ("想一想", "xiang3 yi5 xiang3"),
        ("全长三公里", "quan2 chang2 san1 gong1 li3"),
        ("他被任命为校长", "ta1 bei4 ren4 ming4 wei2 xiao4 zhang3"),
        ("他为国家做出贡献", "ta1 wei4 guo2 jia1 zuo4 chu1 gong4 xian4"),
        ("很高兴为您效劳", "hen3 gao1 xing4 wei4 nin2 xiao4 lao2"),
        ("我为你骄傲", "wo3 wei4 ni3 jiao1 ao4"),
        ("请单女士发言", "qing3 shan4 nv3 shi4 fa1 yan2"),
        ("查教授姓查", "zha1 jiao4 shou4 xing4 zha1"),
        ("解经理来了", "xie4 jing1 li3 lai2 le5"),
        ("单田芳说书", "shan4 tian2 fang1 shuo1 shu1"),
        ("华教授和任女士", "hua4 jiao4 shou4 he2 ren2 nv3 shi4"),
        ("他曾任校长", "ta1 ceng2 ren4 xiao4 zhang3"),
        ("查一查名单", "cha2 yi5 cha2 ming2 dan1"),
        ("说一说", "shuo1 yi5 shuo1"),
        ("⻓江", "chang2 jiang1"),
        ("空氣乾燥", "kong1 qi4 gan1 zao4"),
        ("他看著銀行", "ta1 kan4 zhe5 yin2 hang2"),
    ],
)
def test_neighbours_decide_however_the_text_is_cut(text, pinyin):
    assert likeliest(segment(text)) == pinyin
    assert likeliest(list(text)) == pinyin


def offered(text):
    """The forms of each word that the aligner would choose among."""
    words = transcript_words(text, PRONOUNCER)
    return [spelled(form.reading) for word in words for form in word.forms]


@pytest.mark.parametrize("text", ["二选一选项", "一天一天", "四合一合同", "一步一步走"])
def test_yi_between_equal_characters_of_different_words_has_a_full_tone(text):
    assert not [form for form in offered(text) if "yi5" in form]


@pytest.mark.parametrize(
    ("text", "mainland", "taiwan"),
    [
        ("危机", "wei1 ji1", "wei2 ji1"),
        ("企業", "qi3 ye4", "qi4 ye4"),
        ("下星期", "xia4 xing1 qi1", "xia4 xing1 qi2"),
        ("休息", "xiu1 xi5", "xiu1 xi2"),
        ("法语", "fa2 yu3", "fa4 yu3"),
        ("和", "he2", "han4"),
    ],
)
def test_taiwans_reading_is_offered_and_is_too_rare_for_a_lexicon(text, mainland, taiwan):
    forms = offered(text)
    assert forms[0] == mainland
    assert taiwan in forms
    assert max(p for r, p in PRONOUNCER.readings(text) if spelled(r) == taiwan) < 0.1


def test_the_last_digit_of_a_year_keeps_its_tone():
    assert not [form for form in offered("二零一一年和二零二一年") if "yi4" in form]
    assert "yi4 nian2" in offered("住了一年")


def test_taiwans_reading_of_one_sense_stays_out_of_other_words():
    assert offered("办法，和平，玩具") == ["ban4 fa3", "he2 ping2", "wan2 ju4"]


@pytest.mark.parametrize(
    ("word", "tone", "other"),
    [("一楼", 1, 4), ("一线", 1, 2), ("一层", 4, 1), ("一起", 4, 4), ("第一层", 1, 1)],
)
def test_yi_keeps_its_tone_where_it_may_be_an_ordinal(word, tone, other):
    pronunciation = pronounce(word)
    batch = WordBatch.of_sequence([TimedWord(pronunciation, (0.0, 1.0))])
    assert (batch.tone[word.index("一")], batch.other_tone[word.index("一")]) == (tone, other)


def test_our_run_of_the_network_agrees_with_g2pm():
    from g2pM import G2pM

    text = "他还在银行为了还钱而长期工作着，都说重要的是重新开始"
    reference = G2pM()
    model = polyphone_model()
    checked = 0
    for char, state, best in zip(
        text, model.encode(text), reference(text, char_split=True), strict=True
    ):
        if model.knows(char):
            syllables = list(map(parse_syllable, reference.cedict[char]))
            chances = model.probabilities(state, syllables)
            assert syllables[np.argmax(chances)] == parse_syllable(best)
            checked += 1
    assert checked > 8


@given(st.lists(st.text("的了得地一不儿个行长重还银哪花小老虎兒著A，𪚥", max_size=4), max_size=6))
def test_candidates_fit_their_words_and_sum_to_one(words):
    for pronouncer in (PRONOUNCER, Pronouncer({"花儿": [(parse_syllable("huar4"),)]})):
        for word, candidates in zip(words, pronouncer.in_sentence(words), strict=True):
            priors = [candidate.prior for candidate in candidates]
            assert priors == sorted(priors, reverse=True)
            assert not priors or sum(priors) == pytest.approx(1)
            assert all(fits(word, candidate.reading) for candidate in candidates)


def test_three_third_tones_follow_the_words_structure():
    def forms(word):
        return [spelled(form) for form in spoken_forms(word, [PRONOUNCER.readings(word)[0][0]])]

    assert "zhi3 lao2 hu3" in forms("纸老虎")
    assert forms("展览馆") == ["zhan2 lan2 guan3"]


def test_overrides_hold_inside_words_and_across_tokens(tmp_path):
    (tmp_path / "overrides").write_text("六安 Lù'ān # a city\n长 chang2\napp ei1 pi1\n", "utf-8")
    pronouncer = pickle.loads(pickle.dumps(Pronouncer(tmp_path / "overrides")))
    assert likeliest(["去", "六", "安"], pronouncer) == "qu4 lu4 an1"
    assert [spelled(c.reading) for c in pronouncer.readings("六安人")] == ["lu4 an1 ren2"]
    assert likeliest(["十六", "安培"], pronouncer) == "shi2 liu4 an1 pei2"
    assert likeliest(["校长", "長", "APP", "OK"], pronouncer) == "xiao4 zhang3 chang2 ei1 pi1 -"
    assert [bool(c) for c in pronouncer.overridden(["去", "六", "安"])] == [False, True, True]


def test_threads_get_the_same_readings():
    sentences = [list(f"他还{char}了很长的行") for char in "走看说写读吃喝跑买卖"]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(likeliest, sentences)) == list(map(likeliest, sentences))


def test_a_filled_cache_is_used_though_it_is_read_only(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    dictionary._cache_path().touch()
    monkeypatch.setattr("os.access", lambda *_: False)  # permissions would not stop root
    assert not dictionary.is_yet_to_be_kept()


def test_a_cut_or_unwritable_cache_changes_nothing(tmp_path, monkeypatch):
    table = {"妈": {(parse_syllable("ma1"),): 1.0}}
    monkeypatch.setattr(dictionary.dictionary_sources, "build_table", lambda: table)
    load = dictionary._entries.__wrapped__
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    built = load()
    assert built["妈"] == "ma1 1"
    (path,) = (tmp_path / "tonek2").iterdir()
    path.write_bytes(path.read_bytes()[:6])
    assert load() == built
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))  # a file, so nothing can be made under it
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert dictionary.is_yet_to_be_kept()
    assert load() == built
    assert not dictionary.is_yet_to_be_kept()
    monkeypatch.setattr("tempfile.tempdir", str(path))
    assert load() == built
    assert not dictionary.is_yet_to_be_kept()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Zhōngguó de Qīngcháo.", "zhong1 guo2|de5|qing1 chao2"),
        ("Xī'ān, Tiān’ānmén, xiān, xīan", "xi1 an1|tian1 an1 men2|xian1|xi1 an5"),
        ("fāngàn fāng'àn", "fan1 gan4|fang1 an4"),
        ("ni3hao3！ＮＩ３ ma0", "ni3 hao3|ni3|ma5"),
        ("lü4 lv4 lu:4 LǛ lu4: lüe4 jue2", "lv4|lv4|lv4|lv4|lu4|lve4|jue2"),
        ("yìdiǎnr dian3r nǚér nver2", "yi4 dianr3|dianr3|nv3 er2|nv5 er2"),
        ("women pengyou", "wo0 men0|peng0 you0"),
    ],
)
def test_pinyin_as_people_type_it(text, words):
    assert "|".join(map(spelled, parse_typed_pinyin(text))) == words


@pytest.mark.parametrize("text", ["", "，", "hello", "ma7", "ni3 123", "你好", "fiong1"])
def test_what_is_not_pinyin(text):
    assert parse_typed_pinyin(text) is None


@given(st.lists(st.tuples(st.sampled_from(SYLLABLES), st.integers(1, 5)), min_size=1))
def test_joined_syllables_come_apart(pairs):
    reading = tuple(syllable.with_tone(tone) for syllable, tone in pairs)
    assert parse_typed_pinyin("".join(map(str, reading))) == [reading]
