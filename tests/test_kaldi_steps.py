"""The Kaldi steps, in a recipe directory with Kaldi's own programs and scripts.

The system is trained here on hummed tones. Its four tones of "a" share their models, so only our
steps can tell 妈, 麻, 马 and 骂 apart.
"""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from conftest import ROOT
from toy import WORDS

import tonek2
from tonek2.io.files import write_lines

GMM = """
utils/prepare_lang.sh --sil-prob 0.99 data/dict '<UNK>' data/tmp data/lang
fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt G.txt data/lang/G.fst
utils/utt2spk_to_spk2utt.pl data/toy/utt2spk >data/toy/spk2utt
steps/make_mfcc.sh --nj 1 data/toy
steps/compute_cmvn_stats.sh data/toy
steps/train_mono.sh --nj 1 --num-iters 4 --max-iter-inc 2 --totgauss 30 --realign-iters '1 3' \\
  data/toy data/lang exp/mono
utils/mkgraph.sh data/lang exp/mono exp/mono/graph
steps/decode.sh --nj 2 --skip-scoring true exp/mono/graph data/toy exp/mono/decode
"""
# Only the programs that Kaldi's training script would run, for a few seconds.
CHAIN = """
cp -r data/lang data/lang_chain
: >data/lang_chain/phones/extra_questions.int
python steps/nnet3/chain/gen_topo.py $(cat data/lang/phones/{non,}silence.csl) >data/lang_chain/topo
steps/nnet3/chain/build_tree.sh --frame-subsampling-factor 3 \\
  --context-opts '--context-width=1 --central-position=0' \\
  20 data/toy data/lang_chain exp/mono exp/tree
mkdir exp/chain
cp exp/tree/tree exp/chain
cd exp/chain
copy-transition-model ../tree/final.mdl transitions
ali-to-phones transitions 'ark:gunzip -c ../tree/ali.1.gz|' ark:- | chain-est-phone-lm ark:- lm.fst
chain-make-den-fst tree transitions lm.fst den.fst normalization.fst
nnet3-init - net <<END
input-node name=input dim=13
component name=a type=NaturalGradientAffineComponent input-dim=39 param-stddev=0 bias-stddev=0 \\
output-dim=$(tree-info tree | awk '/num-pdfs/ { print $2 }') learning-rate=0.001 max-change=0.2
component-node name=a component=a input=Append(Offset(input, -2), input, Offset(input, 2))
output-node name=output input=a
END
ali-to-phones --write-lengths ../mono/final.mdl 'ark:gunzip -c ../mono/ali.1.gz|' ark:- |
  chain-get-supervision --frame-subsampling-factor=3 --left-tolerance=2 --right-tolerance=2 \\
    tree transitions ark:- ark:- |
  nnet3-chain-get-egs --frame-subsampling-factor=3 --left-context=3 --right-context=3 \\
    --num-frames=90 normalization.fst \\
    'ark:apply-cmvn scp:../../data/toy/cmvn.scp scp:../../data/toy/feats.scp ark:-|' ark:- ark:egs
nnet3-chain-train --use-gpu=no net den.fst \\
  'ark:cat egs egs egs egs egs egs | nnet3-chain-merge-egs --minibatch-size=4 ark:- ark:-|' trained
nnet3-am-init transitions trained final.mdl
echo 3 >frame_subsampling_factor
touch cmvn_opts
cd ../..
utils/mkgraph.sh --self-loop-scale 1.0 data/lang exp/chain exp/chain/graph
steps/nnet3/decode.sh --nj 1 --acwt 1.0 --post-decode-acwt 10.0 --skip-scoring true \\
  --skip-diagnostics true exp/chain/graph data/toy exp/chain/decode
"""


def path_with_kaldi():
    """$KALDI_ROOT may be a source tree or a conda environment."""
    root = Path(os.environ.get("KALDI_ROOT") or os.devnull)
    found = [*root.glob("src/*bin"), *root.glob("tools/openfst/bin"), *root.glob("bin")]
    path = os.pathsep.join([os.environ["PATH"], *map(str, found)])
    if not all(shutil.which(program, path=path) for program in ("lattice-best-path", "fstcompile")):
        pytest.skip("Kaldi is neither on the path nor in $KALDI_ROOT")
    return path


class Recipe:
    def __init__(self, root, path):
        self.root = root
        python = Path(sys.executable).parent
        self._environment = os.environ | {"PATH": f"{root}/utils:{python}:{path}", "LC_ALL": "C"}

    def run(self, script, fails=False):
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.root,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        assert bool(done.returncode) == fails, done.stdout[-2000:]
        return done.stdout

    def wer(self, decode):
        """By Kaldi's own scoring."""
        return float((self.root / decode / "scoring_kaldi/best_wer").read_text().split()[1])


@pytest.fixture(scope="module")
def recipe(request, toy, tmp_path_factory):
    path = path_with_kaldi()
    root = tmp_path_factory.mktemp("recipe")
    scripts = Path(os.environ.get("KALDI_ROOT") or os.devnull, "egs/wsj/s5")
    if scripts.is_dir():
        for name in "steps", "utils":
            (root / name).symlink_to(scripts / name)
    else:
        with tarfile.open(
            request.getfixturevalue("shared") / "kaldi/egs_scripts.tar.gz"
        ) as archive:
            archive.extractall(root, filter="data")
    shutil.copytree(toy.data, root / "data/toy")
    sweep = "--min-lmwt 13 --max-lmwt 14 --word-ins-penalty 0.0 --stats false"
    for name, lines in {
        "path.sh": [],
        "conf/mfcc.conf": [],
        "data/toy/utt2spk": [f"{name} {name}" for name in toy.truth],
        "data/dict/lexicon.txt": ["<UNK> spn", *(f"{x} m a{i}" for i, x in enumerate(WORDS, 1))],
        "data/dict/silence_phones.txt": ["sil", "spn"],
        "data/dict/optional_silence.txt": ["sil"],
        "data/dict/nonsilence_phones.txt": ["a1 a2 a3 a4", "m"],
        "data/dict/extra_questions.txt": ["a1", "a2", "a3"],
        "G.txt": [
            *(f"{s} {s + 1} {x} {x} {WORDS.index(x) / 10}" for s in range(4) for x in WORDS),
            "4",
        ],
        "local/score.sh": ["#!/bin/sh", f'steps/scoring/score_kaldi_wer.sh {sweep} "$@"'],
    }.items():
        write_lines(root / name, lines)
    recipe = Recipe(root, path)
    recipe.run(f"chmod +x local/score.sh\ntonek2 kaldi-steps local/kaldi\n{GMM}")
    return recipe


def test_both_steps_run_and_the_gain_outlives_lm_rescoring(recipe, toy):
    said = recipe.run(
        "local/kaldi/train_tone.sh --train-opts '--chain word>ts>tone' "
        "data/toy data/lang exp/mono exp/tone"
    )
    assert "models at each level: word 4, ts 4, tone 4" in said
    # Hums differ so little in their MFCCs that, with no LM weight, the costs would look scaled.
    said = recipe.run(
        "local/kaldi/rescore_tone.sh --model exp/tone --lm-weight 14 "
        "data/lang data/toy exp/mono/decode{,_tone}"
    )
    assert "24 utterances: 24 rescored" in said
    assert "warning" not in said
    recipe.run("steps/lmrescore.sh data/lang data/lang data/toy exp/mono/decode_tone{,_lm}")
    first_pass = tonek2.score_texts(toy.data, recipe.root / "exp/mono/decode_tone/text.first_pass")
    assert first_pass.cer > 40
    assert recipe.wer("exp/mono/decode_tone") < 10
    assert recipe.wer("exp/mono/decode_tone_lm") < 10


def test_a_chain_models_alignments_and_lattices(recipe, toy, tmp_path):
    recipe.run(CHAIN)
    root = recipe.root
    model = tmp_path / "model"
    report = tonek2.train_scorer(
        toy.data, model, lang=root / "data/lang", ali_dir=root / "exp/tree"
    )
    assert not report.left_out
    system = {"lang": root / "exp/chain/graph", "kaldi_model": root / "exp/chain/final.mdl"}
    assert toy.rescore(tmp_path, root / "exp/chain/decode", model=model, **system).rescored == 24
    score = tonek2.score_texts(toy.data, tmp_path / "text", tmp_path / "text.first_pass")
    assert score.errors < score.baseline.errors / 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data/lang data/toy exp/mono/decode exp/mono/decode/", "overwrite"),
        ("data/lang data/toy exp/mono/graph out", "no exp/mono/graph/num_jobs"),
        ("data/lang data/toy", "Usage"),
    ],
)
def test_the_step_names_what_is_wrong(recipe, arguments, message):
    assert message in recipe.run(f"local/kaldi/rescore_tone.sh {arguments}", fails=True)


def test_the_steps_are_copied_but_not_over_a_users_edits(tmp_path, cli):
    cli("kaldi-steps", tmp_path)
    cli("kaldi-steps", tmp_path)
    step = tmp_path / "rescore_tone.sh"
    assert sorted(path.name for path in tmp_path.iterdir()) == [step.name, "train_tone.sh"]
    assert os.access(step, os.X_OK)
    step.write_text("mine")
    assert "--force" in cli("kaldi-steps", tmp_path, fails=True).stderr
    assert step.read_text() == "mine"
    cli("kaldi-steps", tmp_path, "--force")
    assert step.read_bytes() == (ROOT / "local/kaldi" / step.name).read_bytes()
