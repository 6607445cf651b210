"""What counts as an error: what was said differently, and not how it was written."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tonek2
from tonek2.evaluate.cer import count_errors
from tonek2.evaluate.matching import align_units, closest_choices
from tonek2.text.writing.normalise import normalise, scoring_units, simplify, spoken_pieces
from tonek2.text.writing.numerals import cardinal

SAME = """
300倍 三百倍 | 2200人 两千两百人 二千二百人 两千二人 | 2张 两张 | 第2名 第二名 | 12个 十二个
110 幺幺零 一一零 一百一十 一百一 | 10086 幺零零八六 一万零八十六 | 1,050 一千零五十
105000 十万五千 十万零五千 | 2万 两万 二万 20000 | 1.5万 一点五万 一万五 15000 | 3亿 三亿
1998年 一九九八年 | 2008年 二〇〇八年 两千零八年 | 3000年 三千年 | 08年 零八年
87年 八七年 八十七年 | 4月9日 四月九号 | 2018.7 二零一八年七月 | 3到5% 百分之三到五
20-30岁 二三十岁 | 38.5℃ 三十八度五 | +5℃ 五度 | v2.0 V二点零 | 甚麼 什么
2021-11-02 二零二一年十一月二日 二〇二一年十一月二号 2021年11月2号 2021/11/2 2021.11.02
03月05日 三月五日 | 2020-06 二零二零年六月 | 6/18 六月十八号
2020-1-1_10:30 二零二零年一月一日十点半 | 2010-2015年 二零一零到二零一五年
8:05 八点零五分 八点零五 八点五分 | 2:30 两点半 两点三十分 2点半 | 7:15 七点一刻
14:00 十四点 十四点整 下午两点 | 6:20:09 六点二十分零九秒 | 9:00-11:30 九点到十一点半 | 3:2 三比二
8% 百分之八 | 100% 百分之百 百分之一百 | 2.5％ 百分之二点五 | -3% 负百分之三 | 5‰ 千分之五
10-20% 百分之十到二十 百分之十至百分之二十 10%~20% | 3.14 三点一四 | 0.50 零点五 零点五零
2-3个 两到三个 两三个 二至三个 | 3月-5月 三月到五月 | 2/3 三分之二 | ½ 二分之一
-12℃ 零下十二度 负十二摄氏度 | -5~3°C 零下五到三度 | 气温-8度 气温零下八度 | 36.5° 三十六点五度
￥200 两百块 二百元 200元 | $5万 五万美元 | ¥3.5 三块五 三元五角 | 1.75米 一米七五
5km 五公里 五千米 5KM | 5G网 五G网 | MP3 MP三 | 歼-20 歼二十 | 1+2=3 一加二等于三
138-0011-2233 幺三八零零一幺二二三三 | 010-62751234 零幺零六二七五幺二三四 | 100_200 一百两百
好 <|en|><|HAPPY|>好<|1.20|> 好[咳嗽] 好#3 <unk>好</s> （音乐）好 ▁好
看着他 看著他 | 以后 以後 | 由于 由於 | 饼干 餅乾 | 干燥 乾燥 | 显著 顯著 | 你里面 妳裏面 你裡面
用iPhone 用i_phone | 连WiFi 连Wi-Fi 连wi_fi | 下载APP 下载A_P_P | thank_you thankyou
⻓江⼤桥 长江大桥 | ⻋⻔⻜了 车门飞了 | ⾨⼾⾭⿓ 门户青龙 | 07号 洞拐号
1207 幺两洞拐 一二洞七 | 90 勾洞
1,280.50元 一千二百八十块五 一千两百八十元五角 | ¥12,000.05 一万两千块零五分 | 5€ 五欧元 €5
6×7 六乘七 6*7 | 2³ 二的三次方 二的立方 2^3 | 10⁻¹² 十的负十二次方 10^-12 | x² X的平方 | 18+ 十八
80m² 八十平米 80㎡ | 3cm³ 三立方厘米 | 3<5 三小于五 | ≥60 大于等于六十 >=60 | $8 八块 | 70℉ 七十度
>>2个 两个 | $8和¥9 八块和¥9
"""
DIFFERENT = """
200 两千 2000 20 | 35天 三五天 3-5天 | 3-5 35 3.5 | -5度 五度 5度 | 是-5 是五 | 15% 十五 50% 15‰
2/3 二分之三 3/2 | 9:30 九点十三分 9:03 九点 | 2019-03-05 二零一九年五月三日 2019-03-15
105 一百五 150 | 1.5 十五 1.05 | 007 七 | 12个 十两个 | 第2 第两 | $30 三十欧元 | 10500 一万五
乾隆 干隆 | 著名 着名 | 用APP 用APQ | ma1 ma2
6×7 67 6+7 6÷7 6-7 6=7 | 6*7 67 | 2+2 22 | 3<5 3>5 35 3≤5 | >5 <5 5 | ±2 2 | √9 9 | a+b a-b ab
2³ 23 2² 2^4 | 10⁻² 10² | x² x2 | 80m² 80m³ 80m 80cm² | 9m/s 9ms | 7个 拐个 | 7 拐 | 12 一两
$8 ￥8 8元 €8 ₩8 8 | 8$ 8€ | $1.5万 ¥1.5万 | 70℉ 70℃ 70°C | 20-30°F 20-30°C
"""


def pairs(table):
    """Each group's first text with each of its others. An underscore stands for a space."""
    groups = [group.split() for line in table.strip().splitlines() for group in line.split(" | ")]
    return [
        (group[0].replace("_", " "), other.replace("_", " "))
        for group in groups
        for other in group[1:]
    ]


def test_ordinary_ways_of_saying_match_on_either_side():
    assert not [
        (reference, hypothesis)
        for pair in pairs(SAME)
        for reference, hypothesis in (pair, pair[::-1])
        if count_errors(reference, hypothesis).errors
        or count_errors(f"他说{reference}，对吗", f"她说{hypothesis}对吗").errors != 1
    ]


def test_a_wrong_number_or_character_stays_wrong():
    assert not [
        (reference, hypothesis)
        for pair in pairs(DIFFERENT)
        for reference, hypothesis in (pair, pair[::-1])
        if not count_errors(reference, hypothesis).errors
    ]


@given(st.integers(0, 10**5), st.integers(0, 10**5), st.sampled_from([1, 10, 1000, 10**6]))
def test_two_numbers_match_only_if_equal(first, second, scale):
    for other in (second * scale, first * 10, first * scale + 1):
        wrong = count_errors(f"有{first * scale}", f"有{other}").errors
        assert bool(wrong) == (first * scale != other)


@given(st.integers(0, 10**6), st.integers(0, 6))
def test_every_form_of_a_cardinal_has_its_value(digits, zeros):
    cn2an = pytest.importorskip("cn2an")
    value = digits * 10**zeros
    assert {cn2an.cn2an(form, "normal") for form in cardinal(value)} == {value}


PHRASES = "2017年 15% 3.5元 9:30 120 3-5天 乾隆 乾杯 笑著 著名 說話 后来 五 二十 A APP 5km".split()
sentences = st.lists(st.sampled_from(PHRASES), min_size=1, max_size=4).map("的".join)


@given(sentences, sentences, st.randoms())
def test_counts_do_not_depend_on_spacing(reference, hypothesis, random):
    def spaced(text):
        if "APP" in text:  # AP P is neither a word nor spelled letters
            return " ".join(text)
        return "".join(character + random.choice(["", " "]) for character in text)

    reference, hypothesis = f"说{reference}", f"说{hypothesis}"
    expected = count_errors(reference, hypothesis)
    assert count_errors(spaced(reference), spaced(hypothesis)) == expected


def test_the_total_is_the_references_own():
    assert count_errors("打120", "打幺二零") == (0, 0, 0, 5)
    assert count_errors("打120", "打") == (0, 4, 0, 5)
    assert count_errors("打120", "打幺二一") == (1, 0, 0, 5)
    assert count_errors("乾隆", "乾龍") == (1, 0, 0, 2)
    assert count_errors("ni3 hao3", "ni2 hao3") == (1, 0, 0, 2)


units = st.lists(st.sampled_from("abc"), max_size=3)


@given(st.lists(st.lists(st.text("abc", min_size=2, max_size=2), min_size=1, max_size=3)), units)
def test_closest_choices_are_the_best_of_all_combinations(slots, target):
    def cost(chosen):
        aligned = align_units(list(chosen), target * 2)
        return sum(4 if said and heard else 3 for said, heard in aligned if said != heard)

    slots = slots[:4]
    best = min(cost("".join(combination)) for combination in itertools.product(*slots))
    assert cost(closest_choices([list(map(list, slot)) for slot in slots], target * 2)) == best


def test_verbatim_counts_what_is_written(tmp_path, cli):
    (tmp_path / "ref").write_text("u 买了 两个 ok\n", "utf-8")
    (tmp_path / "hyp").write_text("u <|zh|>買了2个OK。\n", "utf-8")
    assert tonek2.score_texts(tmp_path / "ref", tmp_path / "hyp").errors == 0
    printed = cli("score", "--verbatim", tmp_path / "ref", tmp_path / "hyp").stdout
    assert "[ 4 / 5, 2 ins, 0 del, 2 sub ]" in printed


def test_mode_present_scores_only_what_the_outputs_have():
    reference = {"a": "今天下雨", "b": "明天天晴", "c": "好", "d": "。"}
    hypothesis = {"a": "今天下鱼", "b": "明天天晴"}
    everything = tonek2.score_texts(reference, hypothesis)
    present = tonek2.score_texts(reference, hypothesis, mode="present")
    assert (everything.errors, everything.total, everything.missing) == (2, 9, 2)
    assert (present.errors, present.total, present.utterances, present.missing) == (1, 8, 2, 2)
    paired = tonek2.score_texts(reference, hypothesis, {"a": "今天虾鱼", "c": "好"}, mode="present")
    assert (paired.errors, paired.baseline.errors, paired.total) == (1, 2, 4)
    with pytest.raises(tonek2.InputError, match="no characters"):
        tonek2.score_texts(reference, {"d": "好"}, mode="present")
    with pytest.raises(tonek2.InputError, match="strict"):
        tonek2.score_texts(reference, hypothesis, mode="strict")


def test_pieces_have_their_likely_forms():
    assert [piece[:2] for piece in spoken_pieces("<|zh|> 買2個iPad，15 %[笑]")] == [
        ("<|zh|> ", ()),
        ("買", ("买",)),
        ("2", ("两", "二")),
        ("個", ("个",)),
        ("iPad", ("IPAD",)),
        ("，", ()),
        ("15 %", ("百分之十五", "百分之一十五")),
        ("[笑]", ()),
    ]


@given(st.text(max_size=20) | st.text("0123459 .,:/-~%¥°C万年乾著km<|>#㈱½", max_size=14))
def test_pieces_join_back_to_any_text(text):
    pieces = spoken_pieces(text)
    assert "".join(piece.written for piece in pieces) == text
    assert all(len(piece.spoken) <= 4 and all(piece.spoken) for piece in pieces)
    assert count_errors(text, text) == (0, 0, 0, len(scoring_units(text)))


def test_normalising_takes_the_likeliest_form():
    assert normalise("<|zh|>2017 年#1买了2个MP3，5000年 ni3") == (
        ["二零一七", "年", "买了两个", "MP3", "五千年", "NI3"]
    )
    assert simplify("萧乾的著作") == "萧乾的著作"
    assert simplify("他隨著著名的乾隆") == "他随着著名的乾隆"


@given(st.text("乾隆杯笑著名說後 ，。", max_size=8))
def test_plain_text_takes_a_short_cut_to_the_same_result(text):
    assert [*normalise(text), "OK"] == normalise(f"{text}。ok")
    assert [*scoring_units(text), "OK"] == scoring_units(f"{text}。ok")
