#!/usr/bin/env bash
# Rescores a decode directory's lattices by their tones, and writes another decode directory.
# The scores go into the acoustic costs, where language model rescoring leaves them alone.

set -eo pipefail

cmd=run.pl
stage=1
skip_scoring=false
scoring_opts=
model=
weights=
language_model=
lm_weight=
kaldi_model=
rescore_opts=
tonek2=tonek2

help_message="Usage: $0 [options] <lang-dir> <data-dir> <decode-dir> <out-dir>
 e.g.: $0 data/lang data/test exp/tri3/decode_test exp/tri3/decode_test_tone
Options:
  --cmd <command>          run.pl, or queue.pl or slurm.pl with their options
  --model <models>         shipped (the default), large, a file, or a directory from train_tone.sh;
                           several, with spaces between, are combined
  --weights <file>         from 'tonek2 tune'
  --language-model <name>  a Chinese BERT: default, a folder, or a name on the hub
  --lm-weight <number>     the first pass's best, if you know it
  --kaldi-model <file>     by default, final.mdl beside the decode directory
  --rescore-opts <options> for 'tonek2 rescore'
  --skip-scoring <bool>    true leaves out local/score.sh
  --scoring-opts <options> for local/score.sh
  --stage <1|2>            2 only scores
  --tonek2 <command>       how to start tonek2, if it is not on the path"

fail() {
  echo "$0: $1" >&2
  exit 1
}

echo "$0 $*"
[ -f utils/parse_options.sh ] || fail "run it from a Kaldi recipe's directory, which has utils/"
set +e # Kaldi's files are not written for it
[ -f path.sh ] && . ./path.sh
. utils/parse_options.sh || exit 1
set -e

if [ $# -ne 4 ]; then
  echo "$help_message" >&2
  exit 1
fi
lang=$1
data=$2
indir=$3
dir=$4

if [ -z "$kaldi_model" ]; then
  # transitions.txt is what tonek2's own decoder leaves.
  for kaldi_model in "$(dirname "$indir")"/{final.mdl,transitions.txt} "$indir"/{,../}final.mdl; do
    [ -f "$kaldi_model" ] && break
  done
  [ -f "$kaldi_model" ] || fail "there is no final.mdl beside $indir; give --kaldi-model"
fi
for file in "$lang/words.txt" "$indir/num_jobs" "$kaldi_model" ${weights:+"$weights"}; do
  [ -f "$file" ] || fail "there is no $file"
done
nj=$(tr -d '[:space:]' <"$indir/num_jobs")
[[ $nj =~ ^[1-9][0-9]*$ ]] || fail "$indir/num_jobs should hold the number of jobs"
for job in $(seq "$nj"); do
  [ -f "$indir/lat.$job.gz" ] || fail "there is no $indir/lat.$job.gz, though there were $nj jobs"
done
[ ! -e "$indir/lat.$((nj + 1)).gz" ] || echo "$0: warning: $indir has more lattices than its $nj jobs" >&2
for input in "$indir" "$data" "$lang"; do
  [ ! "$dir" -ef "$input" ] || fail "writing in $dir would overwrite an input"
done
command -v "${tonek2%% *}" >/dev/null || fail "$tonek2 is not on the path; see --tonek2"

options=(--data "$data" --lang "$lang" --kaldi-model "$kaldi_model" --lattices "$indir")
[ -e "$model" ] && models=("$model") || read -ra models <<<"$model"
for each in "${models[@]}"; do
  [ -f "$each/final.safetensors" ] && each=$each/final.safetensors
  options+=(--model "$each")
done
options+=(${weights:+--weights "$weights"} ${lm_weight:+--lm-weight "$lm_weight"})
options+=(${language_model:+--language-model "$language_model"})

if [ "$stage" -le 1 ]; then
  mkdir -p "$dir/log"
  if ! $cmd JOB=1:"$nj" "$dir/log/rescore_tone.JOB.log" \
    $tonek2 rescore "${options[@]}" $rescore_opts --fold-into acoustic --job JOB --out "$dir/job.JOB"; then
    grep -sh '^Error' "$dir"/log/rescore_tone.*.log | sort -u | head -n 3 >&2 || true
    exit 1
  fi
  for job in $(seq "$nj"); do
    grep -s '^warning' "$dir/log/rescore_tone.$job.log" || true
  done | awk '!seen[$0]++ && ++shown <= 10' >&2
  $tonek2 join-jobs --data "$data" --num-jobs "$nj" "$dir"
fi

if ! $skip_scoring && [ "$stage" -le 2 ]; then
  [ -x local/score.sh ] || fail "not scoring: local/score.sh is missing or not executable"
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$lang" "$dir"
fi
