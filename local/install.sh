# shellcheck shell=bash
# Sourced by the other scripts. Sets $python to an interpreter that has tonek2 and k2.
# An active environment that has k2 is used; otherwise .venv is, and is made if need be.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

has_modules() {
  "$python" - "$@" 2>/dev/null <<'EOF'
import importlib.util, sys
sys.path = [path for path in sys.path if path]  # the current directory is not an install
sys.exit(not all(importlib.util.find_spec(name) for name in sys.argv[1:]))
EOF
}

make_venv() {
  for candidate in python3.11 python3.10 python3; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info[:2] not in [(3, 10), (3, 11)])' 2>/dev/null; then
      echo "Making $root/.venv with k2 and torch: a few minutes, and 3.5 GB." >&2
      "$candidate" -m venv --clear "$root/.venv"
      return
    fi
  done
  echo "Error: the k2 that we can install needs Python 3.10 or 3.11." \
    "Or activate an environment that has k2 already." >&2
  return 1
}

# set_up EXTRAS: install tonek2[EXTRAS], unless it is there with all that it now requires.
set_up() {
  local extras=$1 pins unmet
  python=python3
  if has_modules k2 torch; then
    pins=$("$python" -m pip list --format=freeze 2>/dev/null | grep -iE '^(torch|numpy)==' || true)
  else
    python=$root/.venv/bin/python
    has_modules pip || make_venv
    pins=$(cat "$root/tonek2/constraints.txt")
  fi
  unmet=$("$python" "$root/local/unmet_requirements.py" "$root/pyproject.toml" "$extras")
  if [ -n "$unmet" ] || ! has_modules tonek2; then
    "$python" -m pip install --quiet --disable-pip-version-check \
      --constraint <(echo "$pins") --editable "${root}[$extras]"
  fi
  has_modules k2 || "$python" -m tonek2 install-k2
  export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH} # this checkout, whatever else is installed
}
