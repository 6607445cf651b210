"""Lattices of CTC and transducer tokens: their text, their frame shift, and their pauses."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from strategies import SEEDS
from toy import all_paths, hum, make_lattice, path_table

from tonek2.features.signal import Signal
from tonek2.lattice import token_align
from tonek2.lattice.frame_shift import checked_shift, likeliest_shift
from tonek2.lattice.phone_starts import LatticeMismatch
from tonek2.lattice.system import System
from tonek2.lattice.tools import path_words
from tonek2.models.scorer import Scorer
from tonek2.rescore.spikes import with_spans
from tonek2.rescore.tone_context import with_tone_context
from tonek2.text.lexicons.lang import Lang
from tonek2.text.word_batch import WordBatch
from tonek2.text.writing.token_text import Pieces

# In icefall's byte alphabet, 一 (E4 B8 80) is ƋŞġ, 个 is ƋŞŐ, and 家 (E5 AE B6) is ƌŔŜ.
BYTES = ["<blk>", "▁", "▁ƋŞ", "ġ", "Ő", "ƌŔŜ", "ġƌ", "ŔŜ", "▁ƋŞġƋŞŐ", "Ƌ", "Ş"]
RAW = [b"", b" ", b" \xe4\xb8", b"\x80", b"\xaa", "家".encode(), b"\x80\xe5", b"\xae\xb6"]
RAW += [" 一个".encode(), b"\xe4", b"\xb8"]


def token_system(tokens):
    """Its words.txt has nothing to do with its tokens."""
    return System(Lang(["<eps>", "吗"], tokens, [("吗", (tokens[-1],))], "lang", True), None, 0.04)


def frame_lattice(choices):
    """From the (label, word) pairs that each frame may have; the first is the best."""
    arcs = [
        (frame, frame + 1, word, 0, rank + frame / 8, [label])
        for frame, pairs in enumerate(choices)
        for rank, (label, word) in enumerate(pairs)
    ]
    return make_lattice("utt", arcs, ctc=True)


def spikes_at(frames, count):
    """One path of `count` frames, with the tokens of `frames` as its words."""
    return frame_lattice([[(frames.get(frame, 0),) * 2] for frame in range(count)])


def spelling(tokens, *chosen):
    return Pieces(tokens).spelling([tokens.index(token) for token in chosen])


def test_a_character_belongs_to_the_token_that_begins_it():
    assert spelling(BYTES, "▁", "Ƌ", "Ş", "ġ") == ("一",)
    assert spelling(BYTES, "▁ƋŞ", "ġƌ", "ŔŜ") == ("一", "家")
    assert spelling(BYTES, "▁ƋŞġƋŞŐ") == ("一个",)
    fallback = ["<blk>", "▁", "家", "<0xE4>", "<0xB8>", "<0x80>"]
    assert spelling(fallback, "▁", "<0xE4>", "<0xB8>", "<0x80>", "家") == ("一", "家")


def test_only_word_pieces_are_joined_into_foreign_words():
    pieces = Pieces(["<blk>", "▁HE", "LLO", "▁", "家", "<unk>"])
    assert pieces.words([1, 2, 3, 2, 4, 4, 2, 5, 1]) == "HELLO LLO 家 家 LLO <unk> HE".split()
    assert Pieces(["<blk>", "A", "I", "Ə", "家"]).words([1, 2, 3, 4]) == ["A", "I", "Ə", "家"]


@given(SEEDS)
def test_joining_bytes_keeps_the_best_path_and_each_sound_token_sequence_once(seed):
    random = np.random.default_rng(seed)
    characters = [[2, 3], [1, 9, 10, 4], [5], [2, 0, 6, 7], [8], [0]]
    spoken = [token for i in random.integers(len(characters), size=3) for token in characters[i]]
    choices = [
        random.permutation(list({token, *random.integers(len(BYTES), size=random.integers(2))}))
        for token in [5, *spoken][:9]
    ]
    lattice = frame_lattice([[(token, token) for token in tokens] for tokens in choices])
    joined = token_system(BYTES).word_lattice(lattice, None, 1)

    def best_costs(table):
        return {ids: cost for ids, _, cost, *_ in reversed(table)}

    def is_sound(ids):
        return "\ufffd" not in b"".join(RAW[token] for token in ids).decode(errors="replace")

    again = path_table(joined.as_tokens(), labels=True)
    assert len(set(again)) == len(again)
    assert set(again) <= set(path_table(lattice, labels=True))
    before = best_costs(path_table(lattice))
    after = best_costs(again)
    assert min(after.values()) == min(before.values())
    assert {ids: after[ids] for ids in filter(is_sound, before)}.items() <= before.items()
    assert joined.as_tokens().words_are_tokens
    for path in map(np.array, all_paths(joined)):
        data = b"".join(RAW[token] for token in joined.tokens[path].flat())
        text = data.decode(errors="ignore").replace(" ", "")
        assert "".join(path_words(joined, path, joined.symbols)) == text


def test_a_character_of_several_tokens_starts_at_its_first_and_has_its_tone():
    lattice = spikes_at({2: 1, 3: 9, 4: 10, 5: 4, 9: 2, 10: 6, 14: 7}, 20)
    joined = token_system(BYTES).word_lattice(lattice, None, 1)
    words = joined.timed_words(np.flatnonzero(joined.word))
    assert [(w.pronunciation.word, np.round(w.edges, 2).tolist()) for w in words] == [
        ("个", [0.12, 0.36]),
        ("一家", [0.36, 0.4, 0.8]),
    ]
    assert words[1].pronunciation.syllables[1].tone == 1
    assert path_words(lattice, np.arange(20), BYTES) == ["个", "一", "家"]


def test_broken_bytes_stay_only_where_the_first_pass_has_them():
    whole = (3, 3)
    broken = (0, 0)
    for choices, texts in [([whole, broken], [("一",)]), ([broken, whole], [(), ("一",)])]:
        joined = token_system(BYTES).word_lattice(frame_lattice([[(2, 2)], choices]), None, 1)
        assert [words for words, *_ in path_table(joined)] == texts


def test_a_word_with_the_id_of_its_own_token_is_still_a_word():
    lang = Lang(["<eps>", "妈麻"], ["<blk>", "妈", "麻"], [("妈麻", ("妈", "麻"))], "lang", True)
    lattice = frame_lattice([[(1, 1)], [(2, 0)]])
    aligned = System(lang, None, 0.04).word_lattice(lattice, None, 1)
    assert path_words(aligned, aligned.best_path(aligned.graph), lang.words) == ["妈麻"]


@pytest.mark.parametrize(("word", "edges"), [(1, [0.04, 0.16]), (2, [0.04, 0.08, 0.16])])
def test_the_words_show_whether_a_repeated_label_is_one_token_or_two(word, edges):
    lexicon = [("妈", ("妈",)), ("妈妈", ("妈", "妈"))]
    system = System(
        Lang(["<eps>", "妈", "妈妈"], ["<blk>", "妈"], lexicon, "lang", True), None, 0.04
    )
    lattice = frame_lattice([[(0, 0)], [(1, 0)], [(1, 0)], [(0, word)]])
    aligned = system.word_lattice(lattice, None, 1)
    assert aligned.edges[aligned.word > 0].flat() == pytest.approx(edges)


def zipformer_frames(seconds, padding):
    return ((round(100 * seconds) + padding - 7) // 2 + 1) // 2


@pytest.mark.parametrize("padding", [0, 30])
def test_the_frame_shift_is_found_with_or_without_a_causal_models_padding(padding):
    for seconds in np.arange(0.5, 12, 0.13):
        lattice = spikes_at({3: 1}, zipformer_frames(seconds, padding))
        assert checked_shift(lattice, None, seconds) == 0.04, seconds


@pytest.mark.parametrize("shift", [0.01, 0.02, 0.03, 0.06, 0.08])
def test_other_frame_shifts_are_not_taken_for_padding(shift):
    for seconds in np.arange(1.2, 12, 0.13):
        assert likeliest_shift([int(seconds / shift) - 1], [seconds], padded=True) == shift


def test_a_batch_settles_what_one_utterance_cannot():
    durations = [1.75, 2.4, 3.1]
    frames = [zipformer_frames(seconds, 64) for seconds in durations]
    assert likeliest_shift(frames[:1], durations[:1], padded=True) == 0.03
    assert likeliest_shift(frames, durations, padded=True) == 0.04


def test_frames_past_the_audio_are_padding_only_if_they_are_blank():
    assert checked_shift(spikes_at({50: 1}, 70), 0.04, 2.0) == 0.04
    with pytest.raises(LatticeMismatch, match="70 frames"):
        checked_shift(spikes_at({50: 1, 68: 1}, 70), 0.04, 2.0)


class KnowsTheBoundaries(Scorer):
    """Scores a syllable by how near its ends are to the true ones."""

    tracker = "rapt"
    streams = ("span",)
    default_weights = (1.0,)
    tone_posteriors = save = None

    def __init__(self, boundaries):
        self.boundaries = np.array(boundaries)

    def score(self, signal, words, statistics):
        misses = np.abs(np.array([words.start, words.end])[..., None] - self.boundaries).min(2)
        return words.word_sums(-((misses / 0.01) ** 2).sum(0))[:, None]


def spans(frames, boundaries):
    """The syllables of 马 at these frames, each in its context."""
    lattice = spikes_at(dict.fromkeys(frames, 1), max(frames) + 6)
    lattice = token_system(["<blk>", "马", "妈"]).word_lattice(lattice, None, 1)
    signal = Signal.from_samples(hum([0] * 300), 16_000, "rapt")
    lattice = with_spans(lattice, np.arange(len(lattice)), signal, KnowsTheBoundaries(boundaries))
    lattice, before, after = with_tone_context(lattice)
    return WordBatch.build(
        lattice.pronunciations, lattice.pronunciation, lattice.edges, before, after
    )


def test_sandhi_does_not_cross_a_pause():
    syllables = spans([10, 16, 40, 46], [0.32, 0.56, 0.88, 1.52, 1.76, 2.0])
    assert syllables.tone.tolist() == [2, 3, 2, 3]
    assert syllables.left_tone.tolist() == [0, 3, 0, 3]


def test_spikes_that_come_early_or_late_still_give_the_true_spans():
    boundaries = [0.32, 0.56, 0.8, 1.04, 1.28, 1.52, 1.76]
    syllables = spans([10, 16, 24, 28, 33, 40], boundaries)
    assert syllables.start == pytest.approx(boundaries[:-1], abs=0.021)
    assert syllables.end == pytest.approx(boundaries[1:], abs=0.021)


def test_kaldis_format_keeps_a_lattice_of_tokens_recognisable():
    lattice = spikes_at({2: 5, 6: 8}, 9)
    labels = replace(lattice.labels, values=lattice.labels.values + 1)
    from_kaldi = replace(lattice, labels=labels, ctc=False)
    assert token_system(BYTES).word_lattice(from_kaldi, None, 1).symbols == ["", "家", "一个"]


def test_silence_needs_no_lexicon():
    system = System(Lang(["<eps>", "吗"], BYTES, [], "lang", True), None, 0.04)
    assert path_table(system.word_lattice(spikes_at({}, 2), None, 1)) == [((), 0, 0.12)]


def test_a_lattice_with_too_many_joins_is_pruned_to_fit(monkeypatch):
    choices = [[(2, 2), (9, 9)], [(3, 3), (10, 10), (4, 4)], [(0, 0), (3, 3)]]
    whole = token_system(BYTES).word_lattice(frame_lattice(choices), None, 1)
    monkeypatch.setattr(token_align, "_MAX_JOINS", 2)
    pruned = token_system(BYTES).word_lattice(frame_lattice(choices), None, 1)
    assert set(path_table(pruned)) < set(path_table(whole))
    assert path_words(pruned, pruned.best_path(pruned.cost(1)), pruned.symbols) == ["一"]
