"""Finding syllables and tones in other people's lexicons."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tonek2.text.lexicons.lang import Lang
from tonek2.text.lexicons.units import spell
from tonek2.text.readings.pinyin import ZERO_INITIALS, parse_syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import TimedWord, in_context, pronounce, with_reading
from tonek2.text.readings.sandhi import surface_tones


def spelled(syllables):
    return " ".join(map(str, syllables))


@pytest.mark.parametrize(
    ("word", "phones", "syllables", "ends"),
    [
        # Initials and finals, and whole syllables.
        ("永远", "ii iong3 vv van3", "yong2 yuan3", [2, 4]),
        ("月亮", "y ue4 l iang", "yue4 liang5", [2, 4]),
        ("西安", "x i_1 an_1", "xi1 an1", [2, 3]),
        ("平安", "p ing_2 $0 an_1", "ping2 an1", [2, 4]),
        ("耳朵", "$0 er_3 d uo_0", "er3 duo5", [2, 4]),
        ("中国", "zhong1 guo2", "zhong1 guo2", [1, 2]),
        ("中国", "zh ōng g uó", "zhong1 guo2", [2, 4]),
        ("中国", "zh ong 1 g uo 2", "zhong1 guo2", [3, 6]),
        ("哪儿", "n a3 er5", "nar3", [3]),
        ("哪儿", "n ar3", "nar3", [2]),
        ("女儿", "n v3 ee er2", "nv3 er2", [2, 4]),
        ("知道", "z iy1 d ao4", "zi1 dao4", [2, 4]),  # the lexicon's own accent stands
        # MFA's pinyin, whose final n looks like an initial.
        ("南安", "n a2 n a1 n", "nan2 an1", [3, 5]),
        ("心意", "x i1 n i4", "xin1 yi4", [3, 4]),
        ("zhun1", "zh ue1 n", "zhun1", [3]),
        # IPA, whose unaspirated stops are pinyin's aspirated ones.
        ("中国", "ʈʂ u˥˥ ŋ k w o˧˥", "zhong1 guo2", [3, 6]),
        ("堡", "p u˨˩˦", "bu3", [2]),
        ("弹", "t a˥˩ n", "dan4", [3]),
        ("长", "ʈʂʰ a˧˥ ŋ", "chang2", [3]),
        ("孩子", "x aj˧˥ ts z̩", "hai2 zi5", [2, 4]),
        ("那儿", "n a˥˩ ɻ", "nar4", [3]),
        ("大衣", "t a51 i55", "da4 yi1", [2, 3]),
        # ARPAbet, as in the hkust recipe.
        ("西安", "X IY1 AE1 N1", "xi1 an1", [2, 4]),
        ("哥哥", "G ER1 G ER5", "ge1 ge5", [2, 4]),
        ("饿", "ER4", "e4", [1]),
        ("绿", "L IY4 UW4", "lv4", [3]),
        # X-SAMPA, as in the formosa recipe, with the tone on a syllable's last phone.
        ("銀行", "j ax n2 x A: N2", "yin2 hang2", [3, 6]),
        ("道路", "t aU4 l u:4", "dao4 lu4", [2, 4]),
        ("其實", "ts6_h i:2 ss2", "qi2 shi2", [2, 3]),
        # No tones.
        ("行", "h ang", "hang2", [2]),
        ("行", "x ing", "xing2", [2]),
        ("婴儿", "y ing er", "ying1 er2", [2, 3]),
        ("中国", "中 国", "zhong1 guo2", [1, 2]),
        ("一点儿", "▁ 一 点 儿", "yi4 dianr3", [2, 4]),
        ("的", "的", "de5", [1]),
        # No syllables.
        ("OKAY", "OW2 K EY1", "", []),
        ("<UNK>", "spn", "", []),
        ("中国", "spn", "", []),
    ],
)
def test_syllables_are_found_in_any_phone_set(word, phones, syllables, ends):
    found = pronounce(word, tuple(phones.split()))
    assert (spelled(found.syllables), [marks[2] for marks in found.marks]) == (syllables, ends)


def test_the_final_begins_after_the_onset():
    assert pronounce("有", ("j", "ow˨˩˦")).marks == ((0, 1, 2),)
    assert pronounce("安", ("$0", "an_1")).marks == ((0, 1, 2),)
    assert 0 < pronounce("安", ("A:", "n1")).marks[0][1] < 1


@given(st.text("安阿二恩欧一五雨有南年女绿长行知子日云王新", min_size=1, max_size=4))
def test_respelling_a_word_changes_nothing(word):
    reading = Pronouncer().readings(word)[0].reading
    usual = spell(reading, "initial-final")
    aishell2 = tuple("$0" if phone in ZERO_INITIALS else phone for phone in usual)
    assert pronounce(word, aishell2).marks == pronounce(word, usual).marks
    for phones in (usual, aishell2, spell(reading, "phoneme")):
        assert pronounce(word, phones).syllables == surface_tones(word, reading)


@given(
    st.text("的儿花行A", min_size=1, max_size=3),
    st.lists(st.sampled_from("$0 a1 n er5 r ER4 t ɻ a˥ u: 3 sil 花 ▁ _".split()), max_size=7),
)
def test_any_phones_give_marks_that_are_in_order(word, phones):
    found = pronounce(word, tuple(phones))
    marks = [0, *(mark for marks in found.marks for mark in marks), max(1, len(phones)) + 1e-9]
    assert marks == sorted(marks)
    assert len(found.marks) == len(found.syllables)


def test_another_reading_keeps_the_times_of_phones():
    word = pronounce("行", ("x", "ing2"))
    other = with_reading(word, (parse_syllable("hang2"),))
    assert (spelled(other.syllables), other.marks) == ("hang2", word.marks)


def test_alignments_take_overrides_and_neighbours():
    entries = [("银", ("银",)), ("行", ("行",)), ("长", ("zh", "ang3")), ("六", ("l", "iu4"))]
    words = [TimedWord(pronounce(*entry), (0.0, 1.0)) for entry in entries]
    read = in_context(words, Pronouncer({"六": [(parse_syllable("lu4"),)]}))
    assert spelled(word.pronunciation.syllables[0] for word in read) == "yin2 hang2 zhang3 lu4"


@pytest.mark.parametrize(("tones", "warns"), [("12345", False), ("23415", True)])
def test_a_lexicon_that_disagrees_with_its_readings_gets_a_warning(tmp_path, caplog, tones, warns):
    lexicon = []
    for word in "今天 学习 朋友 城市 老师 音乐 一个 水果".split():
        phones = spell(surface_tones(word, Pronouncer().readings(word)[0][0]), "initial-final")
        lexicon.append((word, tuple(p.translate(str.maketrans("12345", tones)) for p in phones)))
    Lang.from_lexicon(lexicon, ["sil", *{p for _, ps in lexicon for p in ps}]).write(tmp_path)
    Lang.read(tmp_path)
    assert ("not spelled as Mandarin dictionaries" in caplog.text) == warns
