"""The user's own terms: reading a list of them, and where they are written in."""

import pytest

import tonek2
from tonek2.corpus.synthetic import speak
from tonek2.correct.term_lists import read_hotwords


def corrected(said, written, hotwords, **options):
    pytest.importorskip("espeakng_loader")
    settings = {"model": "shipped", "language_model": "none"} | options
    corrector = tonek2.Corrector(hotwords=hotwords, **settings)
    return corrector.correct(speak(said.split(), "f2"), 16_000, written)


def test_hotwords_are_read_as_people_and_other_tools_write_them(tmp_path, caplog):
    lines = ["# names", "勝太路", "阿里巴巴 20", "语 音 识 别 :3.5", "单雄信 shàn xióngxìn"]
    lines += ["朴槿惠\tpiao2 jin3 hui4 10", "乐清,yue qing", "卡尔·马克思", "iPhone", "书", ""]
    (tmp_path / "terms").write_bytes("\r\n".join(lines).encode("gb18030"))
    terms = read_hotwords(tmp_path / "terms")
    assert {text: " ".join(map(str, *term.readings or [()])) for text, term in terms.items()} == {
        "胜太路": "",
        "阿里巴巴": "",
        "语音识别": "",
        "单雄信": "shan4 xiong2 xin4",
        "朴槿惠": "piao2 jin3 hui4",
        "乐清": "yue4 qing1",
        "卡尔马克思": "",
    }
    assert terms["阿里巴巴"].origin == "terms:3"
    assert "2 terms are not used" in caplog.text


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("章维 李想　王芳", {"章维": [], "李想": [], "王芳": []}),
        ("章维，李想、王芳；python", {"章维": [], "李想": [], "王芳": []}),
        ("章维 20 李想 30", {"章维": [], "李想": []}),
        ("乐清 yue4 qing1 章维", {"乐清": [], "章维": []}),
        ("乐清=yue4 qing1", {"乐清": []}),
        ("云计算 5 n", {"云计算": []}),
        ("维生素 C，AI 助手，歼 20 战机", {"维生素C": [], "AI助手": [], "歼20战机": []}),
        ("张唯=>章维", {"章维": ["张唯"]}),
        ("张唯，张围 -> 章维", {"章维": ["张唯", "张围"]}),
        ("张唯→章维；理想＝李想", {"章维": ["张唯"], "李想": ["理想"]}),
        ("章维 zhang1 wei2 | 张唯 | 張圍", {"章维": ["张唯", "张围"]}),
        ("爱疯 => iPhone", {"iPhone": ["爱疯"]}),
    ],
)
def test_a_line_may_have_several_terms_or_a_rule(line, expected):
    assert {text: term.aliases for text, term in read_hotwords([line]).items()} == expected


@pytest.mark.parametrize(
    ("line", "cause"), [("胜太路 sheng4 tai4", "2 syllables"), ("胜太路 xyz!", "not pinyin")]
)
def test_a_bad_hotword_line_is_named(tmp_path, line, cause):
    (tmp_path / "terms").write_text(f"山西\n{line}\n", "utf-8")
    with pytest.raises(tonek2.InputError, match=f"terms, line 2: .*{cause}"):
        read_hotwords(tmp_path / "terms")


@pytest.mark.parametrize("language_model", ["none", None])
def test_a_name_leaves_a_common_word_that_sounds_the_same_and_fits(language_model):
    if not language_model:
        pytest.importorskip("transformers")
    text = "银行是重要的金融机构"
    options = {"language_model": language_model, "boldness": 100}
    result = corrected("银行 是 重要 的 金融 机构", text, ["金荣"], **options)
    assert "荣" not in result.text


def test_a_name_replaces_a_common_word_that_does_not_fit():
    pytest.importorskip("transformers")
    said = "我 的 同学 金融 昨天 结婚 了"
    result = corrected(said, said.replace(" ", ""), ["金荣"], language_model=None)
    assert result.text == "我的同学金荣昨天结婚了"


def test_a_rule_replaces_even_a_common_word_but_only_where_the_ear_agrees():
    said, written = "他 是 金融 的 同学", "他是金融的同学"
    (edit,) = corrected(said, written, ["# rules", "金融=>金荣"]).edits
    assert (edit.new, edit.source, edit.origin) == ("荣", "hotword", "hotwords:2")
    assert corrected(said, written, ["金融=>马超"]).edits == []


def test_a_rule_leaves_its_own_term_alone():
    text = "他在华威桥上班"
    assert corrected("他 在 华威 桥 上班", text, ["华威=>华威桥"], any_length=True).edits == []


@pytest.mark.parametrize(
    ("written", "term", "expected"),
    [("金东易卡", "京东E卡", "京东E卡"), ("京东e咖", "京东E卡", "京东e卡")],
)
def test_a_term_may_have_latin_letters(written, term, expected):
    result = corrected("我 买 了 京东 易 卡", f"我买了{written}", [term])
    assert result.text == f"我买了{expected}"


def test_a_term_changes_the_length_only_where_that_is_allowed(caplog):
    said, written = "我 住 在 呼和浩特 附近", "我住在呼浩特附近"
    assert len(corrected(said, written, ["呼和浩特"]).text) == len(written)
    assert corrected(said, written, ["呼和浩特"], any_length=True).text == said.replace(" ", "")

    said, written = "他 买 了 爱 疯", "他买了爱疯"
    assert corrected(said, written, ["爱疯=>i Phone"]).text == written
    assert "--any-length" in caplog.text
    assert corrected(said, written, ["爱疯=>i Phone"], any_length=True).text == "他买了i Phone"
