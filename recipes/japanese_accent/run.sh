#!/usr/bin/env bash
# Japanese isolated words, recognised by their phonemes and their pitch accent.
#
#   run.sh --corpus-dir DIR
#
# After Takahashi, Matsunaga and Sagayama (1990). DIR holds words.tsv, whose
# format is in docs/japanese.md. Each speaker gets models of their own.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

stage=                         # STAGE: The first stage, by name or number.
stop_stage=                    # STAGE: The last stage.
only=                          # STAGE: Just this stage, and any that it needs and that never ran.
list_stages=false              # Print the chosen stages, and run nothing.
exp_dir=$here/exp              # DIR: Where everything is written.
config=$here/conf/default.yaml # FILE: YAML with any of these options.
nj=                            # N: Local processes; by default, one a core if memory allows.
scheduler=                     # ADDRESS: Work on this Dask cluster instead.

corpus=words                   # The corpus format; there is only one.
corpus_dir=                    # DIR: The directory with words.tsv.
gaussians=16                   # Gaussians an HMM state; conf/default.yaml has 8.

# shellcheck source=local/parse_options.sh
. "$here/../../local/parse_options.sh"

[ "$corpus" = words ] || die "--corpus must be 'words'"
[ -n "$corpus_dir" ] || die "--corpus-dir is needed: the directory with words.tsv"

# `wanted`, `log` and `run` are in ../../local/stages.sh. Without its `run`, each command below
# works alone, in any shell and on any paths.
exp=$exp_dir
local=$here/local
jobs=(--nj "$nj" ${scheduler:+--scheduler "$scheduler"})

if wanted 1 hmm; then
  log "Stage 1: each speaker's phoneme HMMs, from kana"
  run "$local/train_hmms.py" --corpus-dir "$corpus_dir" --gaussians "$gaussians" \
    "${jobs[@]}" --out "$exp/hmm"
fi

if wanted 2 decode --needs hmm; then
  log "Stage 2: each word's phonetic likelihood, from k2"
  run "$local/decode_words.py" --corpus-dir "$corpus_dir" --hmms "$exp/hmm" \
    "${jobs[@]}" --out "$exp/decode"
fi

if wanted 3 accent --needs decode; then
  log "Stage 3: pitch templates, the combined score, and error counts"
  run "$local/score_accent.py" --corpus-dir "$corpus_dir" \
    --likelihoods "$exp/decode/likelihoods.json" --out "$exp/accent"
  tonek2 show-results "$exp/accent"
fi

end_stage
