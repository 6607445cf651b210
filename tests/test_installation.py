"""What the declared requirements allow, and what `doctor` finds."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import lhotse
import pytest
from conftest import ROOT
from packaging.requirements import Requirement

from tonek2 import installation


def declared(name):
    (line,) = re.findall(rf'^ +"({name}\b[^"]*)"', (ROOT / "pyproject.toml").read_text(), re.M)
    return Requirement(line)


def test_kaldi_decoder_cannot_be_paired_with_a_kaldifst_of_another_series():
    decoders = declared("kaldi-decoder").specifier.filter(["0.2.6", "0.2.11", "0.3.2", "0.4.0"])
    libraries = declared("kaldifst").specifier.filter(["1.7.12", "1.7.17", "1.8.3", "1.9.0"])
    assert (list(decoders), list(libraries)) == (["0.3.2"], ["1.8.3"])


def test_parselmouth_is_left_out_only_on_linux_on_arm():
    systems = [("linux", "aarch64"), ("linux", "x86_64"), ("darwin", "arm64"), ("win32", "AMD64")]
    marker = declared("praat-parselmouth").marker
    wanted = [marker.evaluate({"sys_platform": s, "platform_machine": m}) for s, m in systems]
    assert wanted == [False, True, True, True]


def test_doctor_names_a_library_that_hangs_and_one_that_fails(cli, tmp_path, monkeypatch):
    (tmp_path / "kaldi_decoder.py").write_text("import time; time.sleep(60)")
    (tmp_path / "lhotse.py").write_text("raise TypeError('no samplers')")
    monkeypatch.chdir(tmp_path)  # where the checks look first
    monkeypatch.setattr(installation, "_ALIGNER_SECONDS", 1)
    monkeypatch.setattr(installation, "_K2_CHECK", "")
    report = cli("doctor", fails=True).stdout
    assert "The aligner fails: it hangs" in report
    assert "lhotse's sampling fails: TypeError: no samplers" in report
    assert "Reading m4a works." in report


@pytest.mark.k2
def test_lhotse_works_beside_k2(cli, toy, tmp_path):
    assert "fails" not in cli("doctor").stdout
    recordings = lhotse.RecordingSet.from_dir(toy.root, "u00.wav")
    lhotse.CutSet.from_manifests(recordings).to_file(tmp_path / "cuts.jsonl")
    command = [sys.executable, "-m", "tonek2", "lhotse", "feat", "extract-cuts-batch"]
    subprocess.run([*command, "-j", "0", "cuts.jsonl", "out.jsonl", "f"], cwd=tmp_path, check=True)
    assert lhotse.load_manifest(tmp_path / "out.jsonl")[0].has_features


def test_the_scripts_notice_what_is_missing_too_old_or_not_as_pinned(tmp_path):
    if not importlib.util.find_spec("pip"):
        pytest.skip("the scripts use pip")
    project = Path(tmp_path, "pyproject.toml")
    project.write_text(
        'dependencies = [\n    "numpy>=1.1", # fine\n    "scipy>=999,<1000",\n'
        "    \"absent>=2; sys_platform == 'plan9'\",\n]\n"
        'more = ["click[a]>=1.5", "no-such-package"]\n'
    )

    def printed(*arguments):
        command = [sys.executable, ROOT / "local/requirements.py", project, "more", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert printed("--unmet") == ["scipy", "no-such-package"]
    assert printed("--unmet", "numpy==1.2") == ["scipy", "no-such-package", "numpy"]
    assert printed("--oldest") == ["numpy==1.1", "scipy==999", "click==1.5"]
