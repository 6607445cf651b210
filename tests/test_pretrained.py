"""Finding pretrained models, and the 8-bit layers that run them."""

import hashlib
import os
import re
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tonek2.errors import InputError
from tonek2.io.files import write_lines
from tonek2.models import masked_lm, pretrained, quantised
from tonek2.models.masked_lm import MaskedText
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


def test_a_transformers_that_is_too_new_for_torch_is_named_with_the_remedy(monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.setattr(
        pretrained, "_transformers_failure", pretrained._transformers_failure.__wrapped__
    )
    pretrained.require_large()
    monkeypatch.setitem(vars(sys.modules["transformers"]), "is_torch_available", lambda: False)
    monkeypatch.setattr("tonek2.installation._has_old_torch", lambda: True)
    with pytest.raises(InputError, match=r"not work with torch.* pip install transformers==4\."):
        pretrained.require_large()


@int8
def test_threads_keep_their_own_precision(monkeypatch):
    """One thread is in bfloat16 and one is not, and both are inside the layer at once."""
    monkeypatch.setattr(quantised, "_has_bfloat16", lambda _: True)
    layer = Int8Linear(nn.Linear(16, 16))
    both_inside = threading.Barrier(2, timeout=30)

    class Waiting(torch.Tensor):
        def __rmatmul__(self, other):
            both_inside.wait()
            return other @ self.as_subclass(torch.Tensor)

    layer.rotation = layer.rotation.as_subclass(Waiting)

    def precision_afterwards(context):
        with context():
            layer(torch.ones(2, 16))
            return (torch.ones(2, 2) @ torch.ones(2, 2)).dtype

    contexts = [lambda: quantised.bfloat16_if_fast(torch.device("cpu")), nullcontext]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(precision_afterwards, contexts)) == [torch.bfloat16, torch.float32]


def test_each_gpu_is_asked_whether_it_really_has_bfloat16(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda d: [(7, 5), (8, 6)][d.index])
    has_bfloat16 = quantised._has_bfloat16.__wrapped__
    assert [has_bfloat16(torch.device("cuda", index)) for index in (0, 1)] == [False, True]


@pytest.fixture
def bert(tmp_path):
    """The folder of a tiny BERT with random weights."""
    transformers = pytest.importorskip("transformers")
    folder = tmp_path / "bert"
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"汉语声调北京是中国的首都。"]
    tokens += [x for x in map(chr, range(0x5000, 0x5400)) if x not in tokens]
    config = transformers.BertConfig(
        vocab_size=len(tokens),
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=16,
    )
    transformers.BertForMaskedLM(config).save_pretrained(folder)
    write_lines(folder / "vocab.txt", tokens)
    return folder


def read_by(source):
    text = MaskedText(masked_lm._load.__wrapped__(str(source), "cpu"), "", "北京是中国的首都", "")
    return text.unmasked(range(8))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda name, x: {} if name.startswith("cls.") else {name: x}, "without its head"),
        (lambda name, x: {f"model.encoder.{name}": x}, "not those of the BERT"),
        (lambda name, x: {name: x[:8] if "position_emb" in name else x}, "not those of the BERT"),
    ],
)
def test_weights_that_would_be_made_up_are_refused(bert, change, cause):
    weights = safetensors.torch.load((bert / "model.safetensors").read_bytes())
    changed = {key: x for item in weights.items() for key, x in change(*item).items()}
    safetensors.torch.save_file(changed, bert / "model.safetensors", {"format": "pt"})
    with pytest.raises(InputError, match=cause):
        read_by(bert)


def test_a_model_that_knows_nothing_gets_a_warning_and_a_wrong_device_an_error(bert, caplog):
    read_by(bert)
    assert "may spoil the text" in caplog.text
    with pytest.raises(InputError, match="cuda:99 cannot be used"):
        masked_lm.masked_model(str(bert), "cuda:99")


def test_other_ways_of_saving_give_the_same_answers(bert):
    import transformers

    expected = read_by(bert)
    tokenizer = transformers.AutoTokenizer.from_pretrained(bert)
    tokenizer("汉语", truncation=True, padding="max_length", max_length=4)
    tokenizer.save_pretrained(bert)
    (bert / "vocab.txt").unlink(missing_ok=True)
    assert (read_by(bert) == expected).all()
    weights = safetensors.torch.load((bert / "model.safetensors").read_bytes())
    torch.save(weights, bert / "pytorch_model.bin")
    (bert / "model.safetensors").unlink()
    if torch.__version__ >= "2.6":
        assert (read_by(bert) == expected).all()
    else:
        with pytest.raises(InputError, match="a pickle"):
            read_by(bert)


@pytest.fixture
def hub(bert, monkeypatch, tmp_path):
    """An empty cache, and a server on this machine that has `bert` under any name."""
    from huggingface_hub import constants

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            server.asked.append(self.path)
            server.answering.wait()
            file = bert / self.path.split("/")[-1]
            content = file.read_bytes() if file.exists() else b""
            with suppress(OSError):  # the client has given up
                self.send_response_only(200 if content else 404)
                self.send_header("X-Error-Code", "" if content else server.error_code)
                self.send_header("X-Repo-Commit", "a" * 40)
                self.send_header("ETag", hashlib.sha256(content).hexdigest())
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content * (self.command == "GET"))

        do_GET = do_HEAD

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.answering = [], threading.Event()
        server.answering.set()
        server.error_code = "EntryNotFound"
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(constants, "ENDPOINT", address)
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(
            "huggingface_hub.file_download.HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.answering.set()
        server.shutdown()


def test_a_mirror_need_not_say_why_an_optional_file_is_not_found(hub, bert):
    hub.error_code = ""
    folder = pretrained.pretrained_folder("google-bert/bert-base-chinese")
    assert any(path.endswith("added_tokens.json") for path in hub.asked)
    assert not (folder / "added_tokens.json").exists()
    assert (folder / "model.safetensors").read_bytes() == (bert / "model.safetensors").read_bytes()


def test_the_network_is_used_only_for_what_the_cache_lacks(hub, bert, caplog):
    folder = pretrained.pretrained_folder("bert-base-chinese")
    assert "downloading google-bert/bert-base-chinese (410 MB)" in caplog.text
    hub.asked.clear()
    assert pretrained.pretrained_folder("google-bert/bert-base-chinese") == folder
    assert pretrained.pretrained_folder(bert) == bert
    assert not hub.asked
    (folder / "vocab.txt").unlink()
    with pytest.raises(InputError, match=r"it has no vocab\.txt"):
        pretrained.pretrained_folder(folder)
    assert (read_by("bert-base-chinese") == read_by(bert)).all()


@pytest.mark.parametrize("file", ["model.safetensors", "config.json"])
def test_deleting_what_the_error_names_mends_a_damaged_cache(hub, bert, file):
    os.truncate(pretrained.pretrained_folder("someone/bert") / file, 100)
    with pytest.raises(InputError, match="damaged") as caught:
        read_by("someone/bert")
    shutil.rmtree(re.search("delete the whole folder (.*), and", str(caught.value))[1])
    assert (read_by("someone/bert") == read_by(bert)).all()


def test_a_hub_that_does_not_answer_is_given_up(hub, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT", 0.1)
    hub.answering.clear()
    with pytest.raises(InputError, match=r"HF_ENDPOINT .* or copy it here and set MINE to its"):
        pretrained.pretrained_folder("someone/bert", variable="MINE")
    assert len(hub.asked) <= 1


def test_kernel_caches_are_limited_unless_the_user_has_set_them(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.setattr(os, "environ", {"LRU_CACHE_CAPACITY": "500"})
    for name in "config.json", "model.safetensors", "vocab.txt":
        (tmp_path / name).touch()
    pretrained.pretrained_folder(tmp_path)
    assert os.environ["LRU_CACHE_CAPACITY"] == "500"
    assert int(os.environ["ONEDNN_PRIMITIVE_CACHE_CAPACITY"]) < 128
