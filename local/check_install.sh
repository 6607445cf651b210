#!/usr/bin/env bash
# Install the committed tree as a wheel and from git, each into a clean environment outside the
# checkout with torch 2, numpy 2 and no k2, and use the shipped models.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
kaldi=$root/../shared/data/kaldi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export OMP_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1

git clone --quiet "$root" source
python3 -m pip wheel --quiet --no-deps ./source

for target in "$work"/tonek2-*.whl "git+file://$root"; do
  echo "== $target"
  python3 -m venv --clear env
  env/bin/pip install --quiet --no-compile torch==2.13.0 'numpy>=2' "$target"
  env/bin/tonek2 doctor | tee doctor.txt
  grep -q 'k2 is absent' doctor.txt
  if [ -d "$kaldi" ]; then
    (cd "$root" && "$work/env/bin/tonek2" rescore --data "$kaldi/data/test" --lang "$kaldi/lang" \
      --kaldi-model "$kaldi/pitch/final.mdl" --lattices "$kaldi/pitch/decode_test" --out "$work/out")
    env/bin/tonek2 score "$kaldi/data/test/text" out/text --baseline "$kaldi/pitch/decode_test/best.txt" --json |
      python3 -c 'import json, sys; s = json.load(sys.stdin); print("CER", s["cer"]); sys.exit(s["relative_gain"] < 7)'
  else
    echo "Skipped rescoring real lattices: $kaldi is absent."
  fi
done

# The tests that need no k2, against the installed package: `tones`, `align` and n-best lists too.
env/bin/pip install --quiet --no-compile pytest hypothesis espeakng-loader
env/bin/pytest -q -p no:cacheprovider \
  source/tests/test_{nbest,nbest_formats,text_alignment,rescoring,scorers,pitch,stored}.py \
  source/tests/test_float32_training.py
