"""The audio chooses among the readings of a lattice's words."""

from dataclasses import replace

import numpy as np
import pytest

from tonek2.lattice.lattice import WordLattice
from tonek2.models.scorer import reading_log_priors
from tonek2.ragged import Ragged
from tonek2.rescore.readings import with_chosen_readings
from tonek2.text.readings.pinyin import parse_syllable
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.pronunciation import pronounce


class Hears:
    """A scorer that is sure of one tone, or with 0 of none."""

    streams = ("tone",)
    default_weights = (0.5,)

    def __init__(self, tone=0, score=20.0):
        self.tone = tone
        self.reward = score

    def statistics(self, signal, best):
        return np.zeros(0)

    def score(self, signal, words, statistics):
        return words.word_sums(self.reward * (words.tone == self.tone))[:, None]


def lattice_of(*arcs):
    """From (src, dst, word, phones, cost) rows, sorted by source. A state lasts 0.2 s."""
    src, dst, words, phones, cost = zip(*arcs, strict=True)
    pronunciations = [pronounce(w, tuple(p.split())) for w, p in zip(words, phones, strict=True)]
    edges = [
        np.linspace(0.2 * a, 0.2 * b, max(1, len(item.phones)) + 1)
        for a, b, item in zip(src, dst, pronunciations, strict=True)
    ]
    return WordLattice(
        id="u",
        src=np.array(src),
        dst=np.array(dst),
        word=np.arange(len(arcs)) + 1,
        graph=np.array(cost, float),
        acoustic=np.zeros(len(arcs)),
        times=0.2 * np.arange(max(dst) + 1),
        pronunciations=pronunciations,
        pronunciation=np.arange(len(arcs)),
        edges=Ragged.from_rows(edges, np.float64),
    )


def chosen(lattice, tone=0, overrides=None):
    overrides = {w: [tuple(map(parse_syllable, r.split()))] for w, r in (overrides or {}).items()}
    return with_chosen_readings(lattice, lattice.graph, None, Hears(tone), Pronouncer(overrides))


def said(lattice):
    items = (lattice.pronunciations[number] for number in lattice.pronunciation)
    return ["".join(map(str, item.syllables)) for item in items]


def test_each_arc_is_read_with_the_words_on_its_own_path():
    lattice = lattice_of(
        (0, 1, "银", "银", 5),
        (0, 3, "不", "不", 0),
        (1, 2, "", "", 0),
        (2, 4, "行", "行", 0),
        (3, 4, "行", "行", 0),
    )
    assert said(chosen(replace(lattice, ctc=True))) == ["yin2", "bu4", "", "hang2", "xing2"]
    # Where times are exact, the 0.2 s between 银 and 行 show that they are not one word.
    assert said(chosen(lattice)) == ["yin2", "bu4", "", "xing2", "xing2"]


@pytest.mark.parametrize("phones", ["长", ""])
def test_the_audio_chooses_and_a_rarer_reading_pays_its_prior(phones):
    lattice = lattice_of((0, 1, "很", "很", 0), (1, 2, "长", phones, 0))
    usual = chosen(lattice, tone=2)
    rarer = chosen(lattice, tone=3)
    assert (said(usual)[1], said(rarer)[1]) == ("chang2", "zhang3")
    assert not reading_log_priors(usual.pronunciations, Hears())[usual.pronunciation].any()
    paid = reading_log_priors(rarer.pronunciations, Hears())[rarer.pronunciation] * sum(
        Hears.default_weights
    )
    assert paid.tolist() == [0, rarer.pronunciations[rarer.pronunciation[1]].log_prior]
    assert paid[1] < 0


def test_faint_evidence_does_not_beat_the_prior():
    lattice = lattice_of((0, 1, "了", "了", 0))
    for score, reading in ((0.2, "le5"), (20.0, "liao3")):
        read = with_chosen_readings(lattice, lattice.graph, None, Hears(3, score), Pronouncer())
        assert said(read) == [reading]


def test_toneless_phones_rule_out_other_sounds():
    assert said(chosen(lattice_of((0, 1, "长", "ch ang", 0)), tone=3)) == ["chang2"]
    assert said(chosen(lattice_of((0, 1, "教", "j iao", 0)), tone=1)) == ["jiao1"]
    assert said(chosen(lattice_of((0, 1, "教", "j iao", 0)), tone=4)) == ["jiao4"]


def test_a_tonal_lexicon_stands_unless_it_is_overridden():
    lattice = lattice_of((0, 1, "六安", "l iu4 aa an1", 0), (1, 2, "长", "ch ang2", 0))
    assert chosen(lattice, tone=3) is lattice
    assert said(chosen(lattice, 3, {"六安": "lu4 an1"})) == ["lu4an1", "chang2"]


def test_overrides_reach_across_character_tokens():
    lattice = lattice_of((0, 1, "六", "六", 0), (1, 2, "安", "安", 0), (2, 3, "六", "六", 0))
    assert said(chosen(lattice, 0, {"六安": "lu4 an2"})) == ["lu4", "an2", "liu4"]
