# shellcheck shell=bash
# Sourced by the other scripts. Each set_up function leaves $python at an interpreter with tonek2.
#
#   .venv       k2 and the old torch that it was built for: the recipes, and the tests that need k2
#   .venv-dev   current Python, torch and libraries: development, and all other tests

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
newest_python=3.13

has_modules() {
  "$python" - "$@" 2>/dev/null <<'EOF'
import importlib.util, sys
sys.path = [path for path in sys.path if path]  # the current directory is not an install
sys.exit(not all(importlib.util.find_spec(name) for name in sys.argv[1:]))
EOF
}

# find_python VERSION...: print an interpreter of the first of these versions that there is.
find_python() {
  local version candidate pyenv=${PYENV_ROOT:-${HOME:-}/.pyenv}
  for version; do
    for candidate in "python$version" python3 "$pyenv/versions/$version".*/bin/python; do
      if [ "$("$candidate" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)" = "$version" ]; then
        echo "$candidate"
        return
      fi
    done
  done
  return 1
}

pip_install() {
  "$python" -m pip install --quiet --disable-pip-version-check ${no_compile:-} "$@"
}

# For the tests, which start many processes and import few of the installed files.
compile_on_first_import() {
  no_compile=--no-compile
  unset PYTHONDONTWRITEBYTECODE
}

# install_checkout EXTRAS [PIN...]: install tonek2[EXTRAS], unless it is there with all it requires.
install_checkout() {
  local extras=$1 unmet
  shift
  unmet=$("$python" "$root/local/requirements.py" "$root/pyproject.toml" "$extras" --unmet "$@")
  if [ -n "$unmet" ] || ! has_modules tonek2; then
    pip_install --editable "${root}[$extras]" "$@"
  fi
  export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH} # this checkout, whatever else is installed
}

# set_up EXTRAS: with k2. An active environment that has k2 is used; otherwise .venv is.
set_up() {
  local pins base
  python=python3
  if has_modules k2 torch; then
    pins=$("$python" -m pip list --format=freeze 2>/dev/null | grep -iE '^(torch|numpy)==' || true)
    if grep -qE '^torch==(1\.|2\.0\.)' <<<"$pins"; then
      pins+=" $(grep -E '^(lhotse|transformers)' "$root/tonek2/constraints.txt")"
    fi
  else
    python=$root/.venv/bin/python
    if ! has_modules pip; then
      base=$(find_python 3.11 3.10) || {
        echo "Error: the k2 that we can install needs Python 3.10 or 3.11." \
          "Or activate an environment that has k2 already." >&2
        return 1
      }
      echo "Making $root/.venv with k2 and torch: a few minutes, and 3.5 GB." >&2
      "$base" -m venv --clear "$root/.venv"
    fi
    pins=$(grep -v '^#' "$root/tonek2/constraints.txt")
  fi
  # shellcheck disable=SC2086 # a pin a word
  install_checkout "$1" $pins
  has_modules k2 || "$python" -m tonek2 install-k2
}

# set_up_dev: .venv-dev, with every extra that the tests use and no k2.
set_up_dev() {
  python=$root/.venv-dev/bin/python
  has_modules pip || make_environment "$root/.venv-dev" "$newest_python"
  install_checkout large,example,recipe,dask,dev
}

# make_environment DIRECTORY PYTHON_VERSION [TORCH_VERSION]: a new virtual environment.
# With micromamba, it stands on one of Python and a CPU torch alone, which is made once and shared.
# Without it, pip will fetch a torch for each, which on Linux is several GB with CUDA.
make_environment() {
  local base=$root/.venv-python$2-torch${3:-}
  echo "Making $1: a few minutes." >&2
  if [ ! -e "$base/.finished" ] && command -v micromamba >/dev/null; then
    rm -rf "$base"
    if micromamba create --quiet --yes --no-pyc --prefix "$base" --override-channels --channel conda-forge \
      "python=$2" "pytorch-cpu${3:+=$3}" >&2; then
      touch "$base/.finished"
    fi
  fi
  if [ -e "$base/.finished" ]; then
    "$base/bin/python" -m venv --clear --system-site-packages "$1"
  else
    base=$(find_python "$2" 3.13 3.12 3.11 3.10 3.14) || {
      echo "Error: tonek2 needs Python 3.10 or later." >&2
      return 1
    }
    "$base" -m venv --clear "$1"
  fi
  python=$1/bin/python
  echo "It has $("$python" --version)." >&2
}
