#!/usr/bin/env bash
# Install the committed tree as users do, outside the checkout, and run the README's commands:
# as a wheel and from git, without the large extra and with it.
#
# usage: local/check_install.sh [newest|oldest]...
#   newest   the newest Python, with the newest libraries
#   oldest   Python 3.10, with each library at the oldest version that pyproject.toml allows. Some
#            of the tests run there too.
set -euo pipefail

# shellcheck source=local/install.sh
. "$(dirname "$0")/install.sh"
kaldi=${TONEK2_DATA:-$root/../shared/data}/kaldi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
compile_on_first_import
unset PYTHONPATH
export OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE
git clone --quiet "$root" source

tonek2() {
  "$work/env/bin/tonek2" "$@"
}

# install wheel|git EXTRAS
install() {
  local target="tonek2[$2] @ git+file://localhost$root" # pip 23 wants the host
  echo "== $("$python" --version), $1, [$2]"
  if [ "$1" = wheel ]; then
    "$python" -m pip wheel --quiet --no-deps ./source
    target="$(echo "$work"/tonek2-*.whl)[$2]"
  fi
  "$python" -m pip uninstall --quiet --yes tonek2 2>/dev/null
  pip_install --constraint pins.txt "$target"
}

# gains PER_CENT REFERENCE HYPOTHESIS BASELINE: fail unless that share of the errors has gone.
gains() {
  tonek2 score "$2" "$3" --baseline "$4" --json | "$python" -c '
import json, sys
gain = json.load(sys.stdin)["relative_gain"]
print(f"{gain:.0f}% fewer errors")
sys.exit(gain < float(sys.argv[1]))' "$1"
}

corrects_an_m4a() {
  tonek2 example demo >/dev/null
  "$python" - <<'EOF'
import av

with av.open("demo/talk.wav") as wav, av.open("demo/talk.m4a", "w") as m4a:
    track = m4a.add_stream("aac", rate=44100)
    for frame in [*wav.decode(audio=0), None]:
        m4a.mux(track.encode(frame))
EOF
  tonek2 correct demo/talk.m4a demo/talk.srt --out demo/corrected.srt
  gains "$1" demo/truth.srt demo/corrected.srt demo/talk.srt
}

rescores_real_lattices() {
  if [ ! -d "$kaldi" ]; then
    echo "Skipped rescoring real lattices: $kaldi is absent."
    return
  fi
  (cd "$root" && tonek2 rescore --data "$kaldi/data/test" --lang "$kaldi/lang" --shard 1/5 \
    --kaldi-model "$kaldi/pitch/final.mdl" --lattices "$kaldi/pitch/decode_test" --out "$work/out")
  awk 'NR == FNR { rescored[$1]; next } $1 in rescored' out/text "$kaldi/data/test/text" >out/truth
  gains 7 out/truth out/text out/text.first_pass
}

# passes PYTEST_ARGUMENT...: against the installed package.
passes() {
  "$work/env/bin/pytest" -q -p no:cacheprovider --k2=without "$@"
}

newest() {
  make_environment "$work/env" "$newest_python"
  : >pins.txt
  install wheel example,test
  tonek2 doctor
  tonek2 recipe mandarin-tone --list-stages | grep -q rescore
  passes source/tests/test_docs.py -k README
  corrects_an_m4a 0
  rescores_real_lattices
  install git large,example
  corrects_an_m4a 75
}

oldest() {
  local floors=("$root/local/requirements.py" source/pyproject.toml large,example --oldest)
  make_environment "$work/env" 3.10 "$(python3 "${floors[@]}" | sed -n 's/^torch==//p')"
  "$python" "${floors[@]}" >pins.txt
  install git example,test
  corrects_an_m4a 0
  install wheel large,example
  corrects_an_m4a 75
  passes source/tests/test_{audio,readings,stored,released,pretrained}.py
  passes source/tests/test_docs.py -k README
}

[ $# -gt 0 ] || set -- newest oldest
for versions; do
  case $versions in
  newest | oldest) "$versions" ;;
  *) echo "usage: $0 [newest|oldest]..." >&2 && exit 2 ;;
  esac
done
