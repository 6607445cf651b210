"""`rescore_fsa` on lattices that k2 makes as it does for each of icefall's decoding methods."""

import itertools

import numpy as np
import pytest
import torch
from conftest import ROOT
from lhotse import CutSet, Recording
from toy import LANG, WORDS, path_table, texts

import tonek2
from tonek2.io.files import write_lines
from tonek2.io.text import read_table
from tonek2.lattice.formats.fsa import fsa_as_dict, lattices_from_dict
from tonek2.lattice.system import System
from tonek2.text.lexicons.lang import Lang
from tonek2.text.word_batch import WordBatch

pytestmark = pytest.mark.k2
CHARACTERS = Lang.from_lexicon([(w, tuple(w)) for w in (*WORDS, "妈麻", "骂马妈")], ["sil", *WORDS])


def decode(toy, lang, directory, names):
    """CTC lattices at 40 ms a frame, with late spikes, from a model that prefers the wrong tone."""
    from tonek2.models.topology import Topology
    from tonek2.recipe.asr.beam_search import Beams, search
    from tonek2.recipe.asr.graphs import with_topology, word_loop
    from tonek2.recipe.asr.require import k2

    lang.write(directory)
    (directory / "phones.txt").unlink()
    graph = with_topology(word_loop(lang, -0.01), Topology(len(lang.phones) - 1, 0, 0.04))
    graph.lm_scores = graph.scores.clone()
    batch = []
    for name in names:
        scores = torch.full((44, len(lang.phones)), -30.0)
        scores[:, 0] = 0
        for position, wrong in enumerate(toy.nearly_right(name)):
            frame = round((0.2 + 0.42 * position) / 0.04)
            for word in WORDS:
                for step, token in enumerate(lang.pronunciations[word][0]):
                    scores[frame + step, 0], scores[frame + step, lang.phone_ids[token]] = (
                        -30,
                        -0.6 * (word != wrong and token != "m"),
                    )
        batch.append(scores)
    cuts = CutSet.from_cuts(
        Recording.from_file(toy.root / f"{name}.wav").to_cut() for name in names
    )
    return search(k2.create_fsa_vec([graph]), batch, Beams(20, 8, 1000)), cuts


def best_texts(lattice, lang):
    import k2

    best = k2.shortest_path(lattice, use_double_scores=True)
    labels = (best[i].aux_labels for i in range(best.shape[0]))
    return [
        "".join(lang.words[w] for w in (x if torch.is_tensor(x) else x.values).tolist() if w > 0)
        for x in labels
    ]


@pytest.mark.parametrize("lang", [LANG, CHARACTERS], ids=["phones", "characters"])
@pytest.mark.parametrize("has_tokens", [True, False])
def test_tones_correct_a_ctc_first_pass(toy, tmp_path, lang, has_tokens):
    names = list(toy.truth)[:6]
    lattice, cuts = decode(toy, lang, tmp_path, names)
    if not has_tokens:
        del lattice.tokens
    first_pass = ["".join(toy.nearly_right(name)) for name in names]
    assert [text.replace("蚂", "马") for text in best_texts(lattice, lang)] == first_pass

    rescored = tonek2.rescore_fsa(lattice, cuts, tmp_path, model=toy.model)
    assert [text.replace("蚂", "马") for text in best_texts(rescored, lang)] == [
        "".join(toy.truth[name]) for name in names
    ]
    assert torch.allclose(
        rescored.scores,
        rescored.lm_scores + rescored.am_scores + rescored.prosody_scores,
        atol=1e-4,
    )

    unchanged = tonek2.rescore_fsa(lattice, cuts, tmp_path, prosody_weight=0)
    totals = [
        x.get_tot_scores(use_double_scores=True, log_semiring=False) for x in (lattice, unchanged)
    ]
    assert np.allclose(*totals, atol=1e-4)


def test_missing_audio_keeps_its_place_and_wrong_inputs_are_named(toy, tmp_path, caplog):
    lattice, cuts = decode(toy, CHARACTERS, tmp_path, ["u00", "u01"])
    with pytest.raises(tonek2.InputError, match="2 lattices"):
        tonek2.rescore_fsa(lattice, [cuts[0]], tmp_path)
    with pytest.raises(tonek2.InputError, match="frame shift"):
        tonek2.rescore_fsa(lattice, cuts, tmp_path, frame_shift=0.01)
    cuts[0].recording.sources[0].source = str(tmp_path / "gone.wav")
    rescored = tonek2.rescore_fsa(lattice, cuts, tmp_path, model=toy.model)
    assert best_texts(rescored, CHARACTERS) == [
        "".join(toy.nearly_right("u00")),
        "".join(toy.truth["u01"]),
    ]
    assert "u00 keeps its first-pass" in caplog.text


def write_lang(directory, tokens, lexicon):
    """As icefall's scripts leave it."""
    words = ["<eps>", "!SIL", *sorted(lexicon), "#0"]
    for name, symbols in (("tokens", [*tokens, "#0"]), ("words", words)):
        write_lines(directory / f"{name}.txt", (f"{s} {i}" for i, s in enumerate(symbols)))
    write_lines(directory / "lexicon.txt", (" ".join([w, *lexicon[w]]) for w in lexicon))
    return Lang.read(directory)


def cuts_of(toy, names):
    return [Recording.from_file(toy.root / f"{name}.wav").to_cut() for name in names]


def spiky_scores(toy, lang, names, frames=44):
    """(utterances, frames, tokens), for a model that prefers the wrong tone in the last word."""
    scores = torch.full((len(names), frames, len(lang.phones) - 1), -30.0)
    scores[:, :, 0] = 0
    width = max(len(tokens) for _, tokens in lang.lexicon)
    for row, name in zip(scores, names, strict=True):
        for position, preferred in enumerate(toy.nearly_right(name)):
            start = round((0.2 + 0.42 * position) / 0.04)
            row[start : start + width, 0] = -30
            for word in sorted(WORDS, key=preferred.__eq__):
                tokens = [lang.phone_ids[token] for token in lang.pronunciations[word][0]]
                for frame, token in enumerate([*tokens, 0, 0][:width], start):
                    row[frame, token] = -0.3 * (word != preferred)
    return scores


def ctc_lattice(graph, scores):
    import k2

    segments = [[index, 0, scores.shape[1]] for index in range(len(scores))]
    dense = k2.DenseFsaVec(scores, torch.tensor(segments, dtype=torch.int32))
    return k2.intersect_dense_pruned(graph, dense, 20, 8, 30, 1000)


def transducer_lattice(graph, scores):
    import k2

    count, frames, tokens = scores.shape
    streams = k2.RnntDecodingStreams(
        [k2.RnntDecodingStream(graph) for _ in range(count)],
        k2.RnntDecodingConfig(tokens, 1, 8.0, 64, 8),
    )
    for frame in range(frames):
        shape, _ = streams.get_contexts()
        streams.advance(scores[shape.row_ids(1).long(), frame])
    streams.terminate_and_flush_to_streams()
    return streams.format_output([frames] * count)


def lexicon_graph(lang):
    """A loop of words, each with its label on its last token."""
    import k2

    inner_states = sum(len(tokens) - 1 for _, tokens in lang.lexicon)
    fresh = itertools.count(1)
    arcs = [(0, inner_states + 1, -1, -1)]
    for word, tokens in lang.lexicon:
        states = [0, *(next(fresh) for _ in tokens[1:]), 0]
        for (src, dst), token in zip(itertools.pairwise(states), tokens, strict=True):
            arcs.append((src, dst, lang.phone_ids[token], 0 if dst else lang.word_ids[word]))
    text = "".join(f"{' '.join(map(str, arc))} 0\n" for arc in sorted(arcs))
    return k2.arc_sort(k2.Fsa.from_str(f"{text}{inner_states + 1}", acceptor=False))


def hlg(lang):
    import k2

    topology = k2.ctc_topo(len(lang.phones) - 2)
    graph = k2.connect(k2.compose(topology, lexicon_graph(lang), inner_labels="tokens"))
    graph.lm_scores = graph.scores.clone()
    return k2.arc_sort(graph)


def best_ids(lattice, attribute="aux_labels"):
    import k2

    best = k2.shortest_path(lattice, use_double_scores=True)
    shape = best.arcs.shape().remove_axis(1)
    return k2.RaggedTensor(shape, getattr(best, attribute)).remove_values_leq(0).tolist()


CHARACTER_TOKENS = (["<blk>", "<unk>", *WORDS[::-1]], {word: (word,) for word in WORDS})
# 妈, 麻, 马 and 骂 in icefall's byte alphabet. The last three share their first byte.
BYTE_SPELLINGS = [("▁ƌŌĩ",), ("▁Ɛ", "Šš"), ("▁Ɛ", "ŏ", "Œ"), ("▁Ɛ", "Őģ")]
BYTE_TOKENS = (
    ["<blk>", *sorted({token for tokens in BYTE_SPELLINGS for token in tokens})],
    dict(zip(WORDS, BYTE_SPELLINGS, strict=True)),
)


@pytest.mark.parametrize("spelling", [CHARACTER_TOKENS, BYTE_TOKENS], ids=["characters", "bytes"])
@pytest.mark.parametrize("method", ["ctc-decoding", "HLG", "trivial graph", "LG"])
def test_each_decoding_method_is_corrected_in_memory_and_from_a_file(
    toy, tmp_path, spelling, method
):
    import k2

    lang = write_lang(tmp_path / "lang", *spelling)
    names = list(toy.truth)[:4]
    last_token = len(lang.phones) - 2
    search, graph, frames = {
        "ctc-decoding": (ctc_lattice, k2.ctc_topo(last_token), 44),
        "HLG": (ctc_lattice, hlg(lang), 44),
        "trivial graph": (transducer_lattice, k2.trivial_graph(last_token), 56),  # padded
        "LG": (transducer_lattice, lexicon_graph(lang), 56),
    }[method]
    lattice = search(graph, spiky_scores(toy, lang, names, frames))
    truth = [toy.truth[name] for name in names]
    if method.endswith("LG"):
        wanted = [[lang.word_ids[word] for word in words] for words in truth]
    else:
        wanted = [[lang.phone_ids[t] for w in words for t in spelling[1][w]] for words in truth]
    assert best_ids(lattice) != wanted

    rescored = tonek2.rescore_fsa(lattice, cuts_of(toy, names), lang.path, model=toy.model)
    assert best_ids(rescored) == wanted
    assert torch.equal(rescored.labels, rescored.aux_labels)

    lattice.utterance_ids = names
    torch.save(lattice.as_dict(), tmp_path / "saved.pt")
    system = {"lang": lang.path, "model": toy.model}
    tonek2.rescore_lattices(toy.data, tmp_path / "saved.pt", tmp_path / "out", **system)
    assert list(texts(tmp_path / "out/text").values()) == truth
    written = k2.Fsa.from_dict(torch.load(tmp_path / "out/lattices/1.pt"))
    assert best_ids(written) == wanted
    again = tmp_path / "again"
    tonek2.rescore_lattices(toy.data, tmp_path / "out/lattices", again, prosody_weight=0, **system)
    assert list(texts(again / "text").values()) == truth


@pytest.mark.parametrize("has_lexicon", [True, False])
def test_a_transducers_token_twice_in_a_row_is_two_syllables(tmp_path, has_lexicon):
    import k2

    lang = write_lang(tmp_path, ["<blk>", "妈", "马"], {"妈妈": ("妈", "妈"), "马": ("马",)})
    scores = torch.nn.functional.one_hot(torch.tensor([[0, 2, 0, 1, 1, 0]])) * 30.0 - 30
    graph = lexicon_graph(lang) if has_lexicon else k2.trivial_graph(2)
    (lattice,) = lattices_from_dict(fsa_as_dict(transducer_lattice(graph, scores)), ["utt"])
    aligned = System(lang, None, 0.04).word_lattice(lattice, None, 1)
    words = WordBatch.of_sequence(aligned.timed_words(aligned.best_path(aligned.cost(1))))
    assert words.start == pytest.approx([0.04, 0.12, 0.16])


def test_the_users_readings_decide_which_character_has_which_tone(toy, tmp_path):
    lang = write_lang(tmp_path / "lang", *CHARACTER_TOKENS)
    name = next(name for name, words in toy.truth.items() if words[3] == "妈")
    lattice = ctc_lattice(hlg(lang), spiky_scores(toy, lang, [name]))
    write_lines(tmp_path / "readings", ["妈 ma4", "骂 ma1"])
    rescored = tonek2.rescore_fsa(
        lattice,
        cuts_of(toy, [name]),
        lang.path,
        model=toy.model,
        pinyin_overrides=tmp_path / "readings",
    )
    assert best_texts(rescored, lang)[0][3] == "骂"


def test_the_result_has_the_tokens_that_an_attention_decoder_needs(toy, tmp_path):
    lang = write_lang(tmp_path, *BYTE_TOKENS)
    names = ["u00", "u01"]
    cuts = cuts_of(toy, names)
    cuts[0].recording.sources[0].source = str(tmp_path / "gone.wav")
    lattice = ctc_lattice(hlg(lang), spiky_scores(toy, lang, names))
    rescored = tonek2.rescore_fsa(lattice, cuts, tmp_path, model=toy.model)
    assert best_ids(rescored, "tokens") == [
        [lang.phone_ids[token] for word in words for token in BYTE_TOKENS[1][word]]
        for words in (toy.nearly_right("u00"), toy.truth["u01"])
    ]
    assert not rescored.prosody_scores[rescored.aux_labels <= 0].any()


def test_the_result_survives_a_language_model_that_backs_off_after_every_word(toy, tmp_path):
    import k2

    lang = write_lang(tmp_path, *CHARACTER_TOKENS)
    lattice = ctc_lattice(hlg(lang), spiky_scores(toy, lang, ["u00"]))
    rescored = tonek2.rescore_fsa(lattice, cuts_of(toy, ["u00"]), tmp_path, model=toy.model)
    # As in a 4-gram model that has seen none of these histories: state 3 has the unigrams.
    arcs = ["0 1 0 0", "1 2 0 0", "2 3 0 0", *(f"3 0 {lang.word_ids[w]} 0" for w in WORDS)]
    grammar = k2.Fsa.from_str("\n".join([*arcs, "3 4 -1 0", "4"]))
    grammar = k2.arc_sort(k2.add_epsilon_self_loops(k2.create_fsa_vec([grammar])))
    both = k2.intersect_device(grammar, k2.invert(rescored), torch.zeros(1, dtype=torch.int32))
    result = k2.invert(k2.top_sort(k2.connect(both)))
    assert best_texts(result, lang) == ["".join(toy.truth["u00"])]


def test_the_arcs_that_inverting_adds_take_no_time(tmp_path):
    import k2

    lang = write_lang(tmp_path, *CHARACTER_TOKENS)
    a, b = (lang.phone_ids[word] for word in "妈马")
    first, second = (lang.word_ids[word] for word in "妈马")
    # Two paths of four frames: one has both its words on one arc, and one has a word at its end.
    arcs = [(0, 1, a), (0, 4, b), (1, 2, 0), (2, 3, b), (3, 8, 0), (4, 5, 0), (5, 6, a), (6, 7, 0)]
    lines = [f"{src} {dst} {label} -1" for src, dst, label in arcs]
    fsa = k2.Fsa.from_str("\n".join([*lines, "7 9 -1 0", "8 9 -1 0", "9"]))
    fsa.aux_labels = k2.RaggedTensor([[first, second], [second], *[[]] * 6, [first], []])
    (lattice,) = lattices_from_dict(fsa_as_dict(k2.invert(k2.invert(fsa))), ["utt"])
    aligned = System(lang, None, 0.04).word_lattice(lattice, None, 1)
    assert path_table(aligned) == sorted([((first, second), 0, 4), ((second, first), 0, 4)])
    assert sorted(set(aligned.edges.flat().round(2))) == [0, 0.08, 0.16]


@pytest.mark.parametrize("broken", [[0], [2], [0, 1, 2]])
def test_an_fsa_with_no_final_arc_keeps_its_place_and_gains_no_words(toy, tmp_path, broken, caplog):
    import k2

    lang = write_lang(tmp_path, *CHARACTER_TOKENS)
    names = ["u00", "u01", "u02"]
    whole = ctc_lattice(k2.ctc_topo(len(lang.phones) - 2), spiky_scores(toy, lang, names))
    dead_end = k2.Fsa.from_str("0 1 2 2 0\n1 2 0 0 0\n3", acceptor=False)
    lattice = k2.create_fsa_vec([dead_end if i in broken else whole[i] for i in range(3)])
    rescored = tonek2.rescore_fsa(lattice, cuts_of(toy, names), tmp_path, model=toy.model)
    assert best_ids(rescored) == [
        [] if index in broken else [lang.phone_ids[word] for word in toy.truth[name]]
        for index, name in enumerate(names)
    ]
    assert "reaches the final state" in caplog.text


def test_icefalls_own_files_agree_on_prosody_whatever_their_tokens(shared, monkeypatch):
    import k2

    monkeypatch.chdir(ROOT)
    audio = read_table(shared / "kaldi/data/dev/wav.scp")
    means = {}
    for path in sorted((shared / "icefall").glob("*.pt")):
        lattice = k2.Fsa.from_dict(torch.load(path))
        cuts = [Recording.from_file(audio[name]).to_cut() for name in lattice.utterance_ids]
        lang = path.with_name("lang_char" if "char" in path.name else "lang_bbpe_500")
        rescored = tonek2.rescore_fsa(lattice, cuts, lang, prosody_weight=0)
        best = k2.shortest_path(rescored, use_double_scores=True)
        means[path.name] = float(best.prosody_scores.sum()) / len(cuts)
    assert len(means) == 5
    assert min(means.values()) > 0.85 * max(means.values()) > 0, means
