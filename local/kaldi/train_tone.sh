#!/usr/bin/env bash
# Trains a tone model from an alignment directory: GMM, nnet3 or chain. It writes
# <out-dir>/final.safetensors, and rescore_tone.sh takes <out-dir> as its --model.

set -eo pipefail

cmd=run.pl
scorer=backoff
fine_tune=
num_threads=1
train_opts=
tonek2=tonek2

help_message="Usage: $0 [options] <data-dir> <lang-dir> <ali-dir> <out-dir>
 e.g.: $0 data/train data/lang exp/tri3_ali exp/tone
Options:
  --cmd <command>          run.pl, or queue.pl or slurm.pl with their options
  --scorer <kind>          backoff (the default), contour or neural
  --fine-tune <model>      go on training a neural scorer instead: shipped, large or a file
  --num-threads <number>   cores for its one job
  --train-opts <options>   for 'tonek2 train'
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
data=$1
lang=$2
alidir=$3
dir=$4

for file in "$data/text" "$lang/words.txt" "$alidir/ali.1.gz"; do
  [ -f "$file" ] || fail "there is no $file"
done
command -v "${tonek2%% *}" >/dev/null || fail "$tonek2 is not on the path; see --tonek2"

options=(--data "$data" --lang "$lang" --ali-dir "$alidir" --nj "$num_threads")
[ -n "$fine_tune" ] && options+=(--fine-tune "$fine_tune") || options+=(--scorer "$scorer")
# A chain such as word>ts>tone must not reach the job's shell bare.
read -ra extra <<<"$train_opts"
for word in "${extra[@]}"; do
  [[ $word == *'>'* && $word != [\'\"]* ]] && word="'$word'"
  options+=("$word")
done

mkdir -p "$dir/log"
status=0
$cmd --num-threads "$num_threads" "$dir/log/train_tone.log" \
  $tonek2 train "${options[@]}" --out "$dir/final.safetensors" || status=1
grep -v '^#' "$dir/log/train_tone.log" | tail -n 12 >&2 || true
exit "$status"
