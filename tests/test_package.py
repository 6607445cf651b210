"""The promises: a fixed public surface, stored files that keep opening, and one-way imports."""

import ast
import graphlib
import json
import subprocess
import sys

import pytest
import safetensors.numpy
from conftest import ROOT

import tonek2
from tonek2.io.files import atomic_write
from tonek2.io.stored import load_arrays

LAYERS = [
    ["errors", "limits", "ragged"],
    ["io", "installation"],
    ["pitch", "text"],
    ["features"],
    ["corpus"],
    ["transcripts"],
    ["lattice"],
    ["models"],
    ["prosody"],
    ["scorers", "weights"],
    ["evaluate", "align"],
    ["train", "pages"],
    ["correct", "tones"],
    ["rescore"],
    ["recipe"],
    ["cli", "__init__", "__main__"],
]


def test_imports_run_one_way():
    rank = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "tonek2").rglob("*.py"):
        if path == ROOT / "tonek2/pitch/extractors.py":  # only a public name for features/
            continue
        own = path.relative_to(ROOT / "tonek2").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tonek2."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < rank[own] or own == "__main__", (
                    f"{path} imports {other}"
                )


def test_no_modules_import_each_other():
    imports = {}
    for path in (ROOT / "tonek2").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[name] = {
            node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
        } - {name}
    in_order = graphlib.TopologicalSorter(imports).static_order()  # raises on a circle
    assert set(in_order) >= imports.keys()


def test_help_imports_nothing_heavy():
    program = (
        "import sys, tonek2.cli; print(*{'numpy', 'torch', 'numba', 'lhotse'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, check=True
        ).stdout.strip()
        == b""
    )


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    for name in tonek2.__all__:
        assert getattr(tonek2, name).__doc__
        assert f"`{name}" in manual


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="space"), atomic_write(tmp_path / "file") as stream:
        stream.write(b"half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_newer_formats_are_refused(toy, tmp_path):
    settings, arrays = load_arrays(toy.model, "backoff-scorer")
    safetensors.numpy.save_file(
        arrays, tmp_path / "model", {"tonek2": json.dumps(settings | {"version": 2})}
    )
    (tmp_path / "weights").write_text('{"format": "weights", "version": 2}')
    for name in ("model", "weights"):
        with pytest.raises(tonek2.InputError, match=f"{name}: .* version 2 is newer"):
            toy.rescore(tmp_path / "out", **{name: tmp_path / name})
