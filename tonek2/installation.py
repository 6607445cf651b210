"""Checking the environment, and adding k2 to it."""

import logging
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from tonek2 import __version__
from tonek2.errors import InputError

_CONSTRAINTS = Path(__file__).with_name("constraints.txt")
# These wheels are tagged as fitting any Python 3, so only the hash picks the right one.
_K2_WHEELS = {
    (3, 10): "1404589732fdb7f6f5bf62297a20dd73318b7b4f2e10dd52dc3d5b6669688a4c",
    (3, 11): "5b5f709b12b9cd092b583984d0b7d940c9f898101259c998d68d1f4adefa48d4",
}
_PIP = "pip==25.2"  # later ones do not see those wheels at all
_K2_GUIDE = "https://k2-fsa.github.io/k2/installation/"
_REPORTED_PACKAGES = (
    "numpy numba torch lhotse soundfile av kaldi-decoder kaldifst k2 kaldilm kaldingram "
    "distributed transformers praat-parselmouth"
).split()
_RESCORING_CHECK = "import lhotse, tonek2; tonek2.Rescorer()"
_ALIGNER_CHECK = "import kaldifst, kaldi_decoder"  # a pair that does not match hangs
_SAMPLER_CHECK = (
    "import lhotse.dataset; lhotse.dataset.SimpleCutSampler(lhotse.CutSet([]), max_cuts=1)"
)
_M4A_CHECK = """
import io, av, numpy
from tonek2.io.audio import AudioReader
data = io.BytesIO()
with av.open(data, "w", format="mp4") as container:
    track = container.add_stream("aac", rate=16000)
    frame = av.AudioFrame.from_ndarray(numpy.zeros((1, 4096), "f"), format="fltp", layout="mono")
    frame.sample_rate = 16000
    container.mux(track.encode(frame) + track.encode(None))
AudioReader().read(data.getvalue())
"""
_LARGE_CHECK = (
    "import transformers; assert transformers.is_torch_available(), 'it needs a newer torch';"
    "import transformers.modeling_utils"
)
_ALIGNER_SECONDS = 30
_CHECK_SECONDS = 600
_K2_CHECK = (
    "import torch, k2; assert torch.zeros(1).numpy().size;"
    "k2.shortest_path(k2.create_fsa_vec([k2.linear_fsa([1])]), True)"
)

logger = logging.getLogger(__name__)


def diagnose() -> tuple[list[str], bool]:
    """(the report's lines, whether all that is installed works)."""
    reinstall = "reinstall tonek2"
    pair = "pip install --upgrade kaldi-decoder kaldifst"
    checks = [
        ("Rescoring", _failure(_RESCORING_CHECK), reinstall),
        ("The aligner", _failure(_ALIGNER_CHECK, _ALIGNER_SECONDS), pair),
        ("Reading m4a", _failure(_M4A_CHECK), reinstall),
        ("lhotse's sampling", _failure(_SAMPLER_CHECK), _lhotse_remedy()),
    ]
    if _version("transformers"):
        checks.append(("The large extra", _failure(_LARGE_CHECK), transformers_remedy()))
    k2_failure = _failure(_K2_CHECK)
    lines = [
        f"tonek2 {__version__}",
        f"python {platform.python_version()} ({sys.executable})",
        *(f"{name} {_version(name) or 'not installed'}" for name in _REPORTED_PACKAGES),
        "",
        *(
            f"{part} fails: {failure}\nTo mend it: {remedy}" if failure else f"{part} works."
            for part, failure, remedy in checks
        ),
        _k2_verdict(k2_failure),
    ]
    k2_is_broken = k2_failure and _version("k2")
    return lines, not (k2_is_broken or any(failure for _, failure, _ in checks))


def _lhotse_remedy() -> str:
    return f"pip install {pins_for_old_torch()[0] if _has_old_torch() else '--upgrade lhotse'}"


def transformers_remedy() -> str:
    if _has_old_torch():
        return f"pip install {pins_for_old_torch()[-1]}"
    return "pip install --upgrade torch transformers"


def _has_old_torch() -> bool:
    """Whether torch's samplers still need the argument that lhotse has stopped passing."""
    return (_version("torch") or "").startswith(("1.", "2.0."))


def pins_for_old_torch() -> list[str]:
    pins = _CONSTRAINTS.read_text("utf-8").split()
    return [pin for pin in pins if pin.startswith(("lhotse==", "transformers=="))]


def _k2_verdict(failure: str) -> str:
    remedy = "tonek2 install-k2"
    if not _has_wheel():
        remedy = f"follow {_K2_GUIDE} for your torch, then run: {remedy}"
    if failure and _version("k2"):
        return f"k2 does not match torch {_version('torch')}: {failure}\nTo mend it: {remedy}"
    if failure:
        return f"k2 is absent; only the recipes and rescore_fsa need it.\nTo add it: {remedy}"
    verdict = "k2 works, and matches torch."
    if not (_version("kaldilm") and _version("kaldingram")):
        verdict += "\nThe recipes need more packages. To add them: tonek2 install-k2"
    return verdict


def install_k2() -> None:
    wanted = [
        requirement.split(";")[0] if "extra" in requirement else requirement
        for requirement in metadata.requires("tonek2") or []
        if "extra" not in requirement or re.search(r"""extra == ["'](recipe|large)""", requirement)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        if not _failure(_K2_CHECK):
            logger.info("keeping k2 %s and torch %s", _version("k2"), _version("torch"))
            wanted += pins_for_old_torch() if _has_old_torch() else []
            _pip(*wanted, *(f"{name}=={_version(name)}" for name in ("torch", "numpy")))
            return
        if not _has_wheel():
            raise InputError(
                "k2 can be installed from here only on x86-64 Linux with Python 3.10 or 3.11. "
                f"Follow {_K2_GUIDE} for your torch, then run this again."
            )
        logger.info("installing k2 1.23.4, with torch 1.13.1 and numpy 1")
        _pip("--constraint", _CONSTRAINTS, *wanted)
        _pip("--target", scratch, _PIP)
        pinned = Path(scratch, "k2.txt")
        pinned.write_text(f"k2==1.23.4 --hash=sha256:{_K2_WHEELS[sys.version_info[:2]]}\n")
        _pip(
            "--no-deps",
            "--force-reinstall",
            "--require-hashes",
            "--requirement",
            pinned,
            path=scratch,
        )
    if failure := _failure(_K2_CHECK):
        raise InputError(f"k2 was installed, but does not work: {failure}")


def _has_wheel() -> bool:
    is_x86_linux = sys.platform == "linux" and platform.machine() == "x86_64"
    return is_x86_linux and sys.version_info[:2] in _K2_WHEELS


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _failure(code: str, seconds: float = _CHECK_SECONDS) -> str:
    """Why `code` fails, or "". It runs apart, because a k2 built for another torch can crash."""
    command = [sys.executable, "-c", code]
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"it hangs for over {seconds:g} s"
    return (result.stderr.strip().splitlines() or ["it crashed"])[-1] if result.returncode else ""


def _pip(*arguments: object, path: str | None = None) -> None:
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        *map(str, arguments),
    ]
    if subprocess.run(command, env=os.environ | ({"PYTHONPATH": path} if path else {})).returncode:
        raise InputError("pip failed; its message is above")
