"""`rescore_fsa` on lattices from a real determinised HLG."""

import numpy as np
import pytest
import torch
from lhotse import CutSet, Recording
from toy import LANG, WORDS

import tonek2
from tonek2.text.lang import Lang

pytestmark = pytest.mark.k2
CHARACTERS = Lang.from_lexicon([(w, tuple(w)) for w in (*WORDS, "妈麻", "骂马妈")], ["sil", *WORDS])


def decode(toy, lang, directory, names):
    """CTC lattices at 40 ms a frame, with late spikes, from a model that prefers the wrong tone."""
    from tonek2.asr.graphs import with_topology, word_loop
    from tonek2.asr.require import k2
    from tonek2.asr.search import Beams, search
    from tonek2.asr.topology import Topology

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
