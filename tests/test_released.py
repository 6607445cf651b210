"""A program written against a release keeps working, and what it trained hears the same features.

stored/surface-of-*.json is each release's interface, as surface.py describes it. Adding to the
interface passes; removing, renaming, reordering or changing a default fails.
"""

import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import released_features
import safetensors.numpy
import surface
import yaml

import tonek2
from tonek2.correct.context import ContextStream
from tonek2.features.signal import Signal
from tonek2.lattice.system import System
from tonek2.pitch import extractors
from tonek2.rescore.nbest import list_pipeline
from tonek2.scorers import load_scorers

STORED = Path(__file__).parent / "stored"
RELEASED = {
    f"{name} in {release}": described
    for release in ("a1486f3", "d0489d1", "33aa9af")
    for name, described in json.loads((STORED / f"surface-of-{release}.json").read_text()).items()
}
PYTHON_NAMES = [name for name in RELEASED if name.startswith("tonek2.")]
COMMANDS = [name for name in RELEASED if name not in PYTHON_NAMES]

# An extractor's default version rises, while a stored config keeps its own.
DEFAULTS_THAT_MAY_CHANGE = {"version"}

MANDARIN_STAGES = (
    "corpus lang lm features gmm align graph decode prosody rescore augment tdnn scorer "
    "decode-tdnn rescore-tdnn"
).split()
MANDARIN_EXTRA_STAGES = (
    "tdnn-no-pitch rescore-no-pitch ctc rescore-ctc f0-streams tone-classifier boundaries package"
).split()
JAPANESE_STAGES = ["hmm", "decode", "accent"]
CONFIG = {
    "corpus": "synthetic", "corpus_dir": "", "download": False, "lm_text": "", "arpa": "",
    "pinyin_overrides": "", "vocabulary": 40_000, "lm_order": 3, "lm_prune": 1e-6,
    "units": "initial-final", "tracker": "rapt", "gaussians": 16, "gmm_pitch_weight": 0.0,
    "baum_welch": False, "beam": 13.0, "lattice_beam": 7.0, "max_active": 2000,
    "boundary_candidates": False, "phrase_final": 0.0, "class_bigram": False, "tdnn_epochs": 24,
    "scorer_epochs": 28, "device": "cpu", "seed": 0,
}  # fmt: skip


def assert_takes_the_same_calls(released, current):
    by_name = {name: (kind, default) for name, kind, default in current}
    for position, (name, kind, default) in enumerate(released):
        assert name in by_name, f"the parameter {name} is gone"
        assert by_name[name][0] in (kind, "POSITIONAL_OR_KEYWORD"), f"{name} is of another kind"
        if kind != "KEYWORD_ONLY":
            assert current[position][0] == name, f"{name} has moved"
        if default != surface.REQUIRED and name not in DEFAULTS_THAT_MAY_CHANGE:
            assert by_name[name][1] == default, f"{name} has another default"
    for name in by_name.keys() - {name for name, _, _ in released}:
        kind, default = by_name[name]
        assert default != surface.REQUIRED or kind.startswith("VAR_"), f"{name} is new and required"


@pytest.mark.parametrize("name", PYTHON_NAMES)
def test_functions_classes_and_results(name):
    module, _, attribute = name.partition(" in ")[0].rpartition(".")
    module = tonek2 if module == "tonek2" else extractors
    assert attribute in module.__all__
    current = surface.describe_object(getattr(module, attribute))
    assert_takes_the_same_calls(RELEASED[name]["parameters"], current["parameters"])
    for member, parameters in RELEASED[name]["members"].items():
        assert member in current["members"]
        if parameters is not None:
            assert_takes_the_same_calls(parameters, current["members"][member])


def test_the_error_is_a_value_error_and_extractors_keep_their_names():
    assert issubclass(tonek2.InputError, ValueError)
    names = [getattr(extractors, kind).name for kind in released_features.EXTRACTORS]
    assert names == ["tonek2-pitch", "tonek2-fbank-pitch", "tonek2-mfcc-pitch"]


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_and_flags(name):
    released = RELEASED[name]
    current = surface.describe_command(dict(surface.commands())[name.partition(" in ")[0]])
    assert len(current["arguments"]) >= len(released["arguments"])
    for then, now in zip(released["arguments"], current["arguments"], strict=False):
        assert now["nargs"] in (then["nargs"], -1)
        assert then["required"] or not now["required"]
    assert not any(new["required"] for new in current["arguments"][len(released["arguments"]) :])
    for flag, then in released["options"].items():
        now = current["options"].get(flag)
        assert now, f"{flag} is gone"
        assert now["is_flag"] == then["is_flag"], flag
        assert now["multiple"] >= then["multiple"], flag
        assert not now["choices"] or set(then["choices"]) <= set(now["choices"]), flag
        assert then["default"] is None or now["default"] == then["default"], flag
    for flag, now in current["options"].items():
        was_required = released["options"].get(flag, {}).get("required", False)
        assert was_required or not now["required"], f"{flag} is now required"


def test_recipe_stages_keep_their_names_and_numbers(cli, capfd, tmp_path):
    def listed(*arguments):
        printed = cli("recipe", *arguments, "--list-stages").stdout
        return (printed + capfd.readouterr().out).split()  # the second is a child process's

    japanese = ["japanese-accent", "--corpus-dir", tmp_path]
    assert listed("mandarin-tone") == MANDARIN_STAGES
    assert listed(*japanese) == JAPANESE_STAGES
    for recipe, stages in (
        (["mandarin-tone"], MANDARIN_STAGES + MANDARIN_EXTRA_STAGES),
        (japanese, JAPANESE_STAGES),
    ):
        for number, stage in enumerate(stages, start=1):
            assert listed(*recipe, "--only", number) == [stage]
            assert listed(*recipe, "--stage", stage, "--stop-stage", stage) == [stage]


@pytest.mark.parametrize("separator", "_-")
def test_recipe_config_keys(cli, tmp_path, separator):
    config = tmp_path / "config.yaml"
    command = ["recipe", "mandarin-tone", "--config", config, "--list-stages"]
    config.write_text(yaml.safe_dump({k.replace("_", separator): v for k, v in CONFIG.items()}))
    cli(*command)
    config.write_text("no_such_key: 1")  # shows that the file is read
    cli(*command, fails=True)


def test_released_models_and_stored_extractor_configs_hear_the_same_features():
    released = safetensors.numpy.load_file(STORED / "features-of-a1486f3.safetensors")
    current = released_features.features(Signal, {"version": 1})
    assert current.keys() == released.keys()
    for name, expected in released.items():
        np.testing.assert_allclose(current[name], expected, atol=2e-3, err_msg=name)


def test_models_trained_on_version_2_hear_the_same_pitch():
    stored = safetensors.numpy.load_file(STORED / "pitch-of-version-2.safetensors")
    assert len(stored) == len(released_features.TRACKERS)
    for tracker, expected in stored.items():
        signal = Signal.from_samples(released_features.hard_signal(), 16_000, tracker)
        np.testing.assert_allclose(signal.pitch, expected, atol=2e-3, err_msg=tracker)


def test_a_list_weights_file_of_d0489d1_runs_just_its_own_streams():
    everything = list_pipeline(System(), load_scorers(None))
    everything = replace(everything, context=ContextStream("-"))
    pipeline = everything.with_weights(STORED / "list-weights-of-d0489d1.json")
    assert pipeline.streams == ["tone", "span", "syllable", "alignment", "words"]
    assert pipeline.weights.mix["words"] == 0.62


def test_a_rescoring_of_d0489d1_can_be_reported(tmp_path):
    tonek2.write_report(STORED / "list-rescoring-of-d0489d1", tmp_path / "report.html")
    assert "1 changed" in (tmp_path / "report.html").read_text("utf-8")


def test_correcting_weights_of_33aa9af_still_correct(spoken):
    weights = STORED / "correcting-weights-of-33aa9af.json"
    corrector = tonek2.Corrector(model="shipped", language_model="none", weights=weights)
    (edit,) = corrector.correct(spoken.samples["bank"], 16_000, "我在寅航看书").edits
    assert edit.new == "银行"
    assert edit.streams.keys() == {*tonek2.Weights.load(weights).mix, "spelling"}


def test_a_rescoring_of_33aa9af_can_be_reported(tmp_path):
    tonek2.write_report(STORED / "list-rescoring-of-33aa9af", tmp_path / "report.html")
    assert "1 changed" in (tmp_path / "report.html").read_text("utf-8")


def test_a_correction_has_the_fields_of_33aa9af(spoken):
    corrector = tonek2.Corrector(model="shipped", language_model="none")
    result = asdict(corrector.correct(spoken.samples["bank"], 16_000, "我在寅航看书"))
    assert result.keys() >= {"text", "edits", "doubts", "problem"}
    fields = "start end old new start_time end_time confidence streams source"
    assert result["edits"][0].keys() >= set(fields.split())
