"""Finding pretrained models, and the 8-bit layers that run them."""

import os

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tonek2.errors import InputError
from tonek2.models import pretrained
from tonek2.models.quantised import Int8Linear, has_fast_int8

int8 = pytest.mark.skipif(not has_fast_int8(), reason="this torch has no 8-bit product here")


@int8
@given(st.sampled_from([7, 48, 256]), st.integers(1, 40), st.booleans(), st.integers(0, 99))
def test_a_row_is_near_its_float_result_whatever_is_beside_it(inputs, rows, bias, seed):
    torch.manual_seed(seed)
    linear = nn.Linear(inputs, 32, bias)
    batch = torch.randn(rows, inputs) * torch.logspace(0, 4, rows)[:, None]
    fast = Int8Linear(linear)
    exact = linear(batch).detach()
    assert ((fast(batch) - exact).norm(dim=1) < 0.04 * exact.norm(dim=1)).all()
    assert torch.allclose(fast(batch[:1]), fast(batch)[:1], atol=0.02)


@int8
def test_one_huge_channel_does_not_drown_the_rest():
    torch.manual_seed(0)
    linear = nn.Linear(256, 64, bias=False)
    linear.weight.data[:, 0] = 0
    batch = torch.randn(50, 256)
    batch[:, 0] = 100
    exact = linear(batch).detach()
    assert (Int8Linear(linear)(batch) - exact).norm() < 0.15 * exact.norm()  # 0.23 unrotated


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(pretrained, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"pip install '\.\[large\]'"):
        pretrained.pretrained_folder("openai/whisper-small")


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """An empty cache, and a network that is down. Gives the names that were asked of it."""
    pytest.importorskip("transformers")
    asked = []

    def download(name, **_):
        asked.append(name)
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    return asked


def test_a_cached_model_or_a_folder_needs_no_network(hub, tmp_path):
    revision = "a" * 40
    folder = tmp_path / "models--someone--model/snapshots" / revision
    folder.mkdir(parents=True)
    (folder / "config.json").touch()
    with pytest.raises(InputError, match=r"it has no model\.safetensors"):
        pretrained.pretrained_folder(folder)
    (folder / "model.safetensors").touch()
    assert pretrained.pretrained_folder(folder) == folder
    assert pretrained.pretrained_folder("someone/model", revision) == folder
    assert not hub


def test_a_download_is_announced_and_its_failure_says_what_to_do(hub, caplog):
    with pytest.raises(InputError, match="go online, or copy it here and set MINE to its folder"):
        pretrained.pretrained_folder("openai/whisper-small", variable="MINE")
    assert "downloading openai/whisper-small (970 MB)" in caplog.text


def test_kernel_caches_are_limited_unless_the_user_has_set_them(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.setattr(os, "environ", {"LRU_CACHE_CAPACITY": "500"})
    for name in "config.json", "model.safetensors":
        (tmp_path / name).touch()
    pretrained.pretrained_folder(tmp_path)
    assert os.environ["LRU_CACHE_CAPACITY"] == "500"
    assert int(os.environ["ONEDNN_PRIMITIVE_CACHE_CAPACITY"]) < 128
