"""A Chinese BERT, asked which characters belong at places in a text."""

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tonek2.errors import InputError
from tonek2.models.pretrained import (
    SAFE_WEIGHTS,
    damaged,
    fast_on_cpu,
    first_line,
    pretrained_folder,
    torch_device,
)
from tonek2.text.writing.characters import is_han, simplify

FOLDER_VARIABLE = "TONEK2_LANGUAGE_MODEL"

_FROM_NEIGHBOURS = 12  # characters of each neighbouring segment
# In tokens. Masks that lie far enough apart hardly hinder one another, and so share a pass.
_BETWEEN_MASKS = 6
_LONGEST_PASS = 80  # from its first mask to its last
_AROUND_MASKS = 24
_AROUND_REREADING = 7  # on dev, the whole sentence told no more
_TOKENS_A_BATCH = 512
_UNKNOWN = -12.0  # the log probability of a character that the model lacks
_PLAINLY_RIGHT = -5.0  # a log probability; a random head gives about -9
_READS_PICKLES_SAFELY = "2.6"
_AS_IN_ITS_TRAINING = str.maketrans(",?!;“”‘’", "，？！；「」「」")

logger = logging.getLogger(__name__)
_loading = threading.Lock()

Span = tuple[int, int]  # of characters
_Question = tuple[tuple[int, ...], int]  # tokens, and the place of the one mask among them


class MaskedModel:
    """BERT, with an output for each simplified character that it knows."""

    def __init__(self, network: Any, tokenizer: Any, device: str) -> None:
        vocabulary = tokenizer.get_vocab()
        known = sorted(x for x in vocabulary if len(x) == 1 and is_han(x) and simplify(x) == x)
        self._column = {character: index for index, character in enumerate(known)}
        self.tokenizer = tokenizer
        self._device = device
        rows = [vocabulary[character] for character in known]
        predictions = network.cls.predictions
        self._weight = predictions.decoder.weight.detach()[rows].to(device)
        self._bias = predictions.bias.detach()[rows].to(device)
        self._transform = predictions.transform.to(device)
        self._body = fast_on_cpu(network.bert.to(device))
        # What is left may be views of the mapped file, which would keep all of it in memory.
        for parameter in (*self._body.parameters(), *self._transform.parameters()):
            parameter.data = parameter.data.clone()

    def columns(self, characters: Iterable[str]) -> np.ndarray:
        """Where each is among the outputs; the last column for those that the model lacks."""
        return np.array([self._column.get(character, -1) for character in characters], int)

    @torch.inference_mode()
    def predict(self, rows: Sequence[list[int]], places: Sequence[list[int]]) -> np.ndarray:
        """(all the places, columns) log probabilities, given rows of tokens and places in each."""
        framed = [[self.tokenizer.cls_token_id, *row, self.tokenizer.sep_token_id] for row in rows]
        width = max(map(len, framed))
        tokens = torch.tensor([row + [0] * (width - len(row)) for row in framed])
        attended = torch.arange(width) < torch.tensor(list(map(len, framed)))[:, None]
        hidden = self._body(tokens.to(self._device), attended.to(self._device)).last_hidden_state
        asked = torch.cat([row[1:][own] for row, own in zip(hidden, places, strict=True)])
        logits = torch.nn.functional.linear(self._transform(asked), self._weight, self._bias)
        return torch.nn.functional.pad(logits.log_softmax(1), (0, 1), value=_UNKNOWN).cpu().numpy()


class MaskedText:
    """One text between its neighbours, and the model's predictions for the spans masked so far."""

    def __init__(self, model: MaskedModel, before: str, text: str, after: str) -> None:
        self.model = model
        before = before.strip()[-_FROM_NEIGHBOURS:]
        before += "，" * before[-1:].isalnum()
        after = after.strip()[:_FROM_NEIGHBOURS]
        after = ("，" if after else "。") * text.strip()[-1:].isalnum() + after
        whole = simplify(before + text + after).translate(_AS_IN_ITS_TRAINING)
        whole = "".join(x.lower() if x.isascii() else x for x in whole)
        whole = whole.encode(errors="replace").decode()  # half a surrogate pair is no text
        encoded = model.tokenizer.backend_tokenizer.encode(whole, add_special_tokens=False)
        self._tokens: list[int] = encoded.ids
        self._token_at = {
            offset - len(before): token
            for token, (start, end) in enumerate(encoded.offsets)
            for offset in range(start, end)
        }
        self._masked: dict[Span, np.ndarray] = {}

    def unmasked(self, offsets: Sequence[int]) -> np.ndarray:
        """(offsets, columns) from a reading that sees every character: quick, and rough."""
        spans = [(offset, offset + 1) for offset in offsets]
        return np.vstack([found for _, found in self._predicted(spans, masking=False)])

    def mask(self, spans: Iterable[Span]) -> None:
        """Predict all of these spans, in as few passes as will do."""
        waiting = sorted(set(spans) - self._masked.keys())
        self._masked.update(self._predicted(waiting, masking=True))

    def masked(self, span: Span) -> np.ndarray:
        """(its characters, columns) log probabilities, for a span that `mask` has been given."""
        return self._masked[span]

    def log_probability(self, span: Span, characters: str) -> float:
        return float(
            self._masked[span][range(len(characters)), self.model.columns(characters)].sum()
        )

    def reread(self, replacements: Sequence[tuple[Span, str, str]]) -> list[float]:
        """What masking a character at a time adds to the evidence for each (span, old, new).

        That is the gain in the pseudo-log-likelihood of the span and its two neighbours, less the
        gain with the span masked whole.
        """
        self.mask(span for span, _, _ in replacements)
        asked = [
            [self._each_masked(span, characters) for characters in (old, new)]
            for span, old, new in replacements
        ]
        answers = self._answered({key for pair in asked for side in pair for key in side})
        gains = []
        for (span, old, new), pair in zip(replacements, asked, strict=True):
            before, after = (sum(answers[key][x] for key, x in side.items()) for side in pair)
            counted = self.log_probability(span, new) - self.log_probability(span, old)
            gains.append(float(after - before - (counted if len(new) > 1 else 0)))
        return gains

    def _each_masked(self, span: Span, characters: str) -> dict[_Question, int]:
        """With `characters` in the span: each question, and the column of its right answer."""
        tokenizer = self.model.tokenizer
        start = self._token_at[span[0]]
        end = start + len(characters)
        before = self._tokens[max(0, start - _AROUND_REREADING) : start]
        after = self._tokens[end : end + _AROUND_REREADING]
        row = [*before, *tokenizer.convert_tokens_to_ids(list(characters)), *after]
        first, last = len(before), len(before) + len(characters) - 1
        inside = characters if len(characters) > 1 else ""  # one alone has been masked already
        written = dict(enumerate(inside, first))
        for place in {first - 1, last + 1}.intersection(range(len(row))):
            written[place] = tokenizer.convert_ids_to_tokens(row[place])
        return {
            ((*row[:place], tokenizer.mask_token_id, *row[place + 1 :]), place): column
            for place, column in zip(written, self.model.columns(written.values()), strict=True)
            if is_han(written[place])
        }

    def _answered(self, questions: set[_Question]) -> dict[_Question, np.ndarray]:
        """(columns,) log probabilities for each."""
        waiting = sorted(questions)
        size = _TOKENS_A_BATCH // (2 * _AROUND_REREADING + 4)
        answers: dict[_Question, np.ndarray] = {}
        for batch in (waiting[first : first + size] for first in range(0, len(waiting), size)):
            rows, places = [list(row) for row, _ in batch], [[place] for _, place in batch]
            answers.update(zip(batch, self.model.predict(rows, places), strict=True))
        return answers

    def _predicted(self, spans: Sequence[Span], masking: bool) -> Iterator[tuple[Span, np.ndarray]]:
        passes = self._passes(spans, _BETWEEN_MASKS if masking else 0)
        size = max(1, _TOKENS_A_BATCH // min(len(self._tokens) + 2, _LONGEST_PASS))
        for batch in (passes[first : first + size] for first in range(0, len(passes), size)):
            rows, places = [], []
            for own in batch:
                asked = [self._token_at[offset] for span in own for offset in range(*span)]
                first = max(0, asked[0] - _AROUND_MASKS)
                rows.append(self._tokens[first : asked[-1] + 1 + _AROUND_MASKS])
                places.append([token - first for token in asked])
                for place in places[-1] if masking else ():
                    rows[-1][place] = self.model.tokenizer.mask_token_id
            predicted = self.model.predict(rows, places)
            for start, end in (span for own in batch for span in own):
                yield (start, end), predicted[: end - start]
                predicted = predicted[end - start :]

    def _passes(self, spans: Sequence[Span], apart: int) -> list[list[Span]]:
        """Deal the sorted `spans` into groups that can each be predicted at once."""
        passes: list[list[Span]] = []
        for span in spans:
            token = self._token_at[span[0]]
            for own in passes:
                first, last = self._token_at[own[0][0]], self._token_at[own[-1][1] - 1]
                if last + apart < token <= first + _LONGEST_PASS:
                    own.append(span)
                    break
            else:
                passes.append([span])
        return passes


def masked_model(source: str, device: str) -> MaskedModel:
    """From a folder or the hub. Each process loads it once."""
    with _loading:
        return _load(source, device)


@cache
def _load(source: str, device: str) -> MaskedModel:
    torch_device(device)
    folder = pretrained_folder(source, variable=FOLDER_VARIABLE)
    try:
        with _quietly():
            network, tokenizer = _read(folder)
    except InputError as error:
        raise InputError(f"{source}: it cannot serve as the language model: {error}") from error
    except Exception as error:  # transformers raises those of every library beneath it
        raise damaged(folder, first_line(error)) from error
    model = MaskedModel(network, tokenizer, device)
    if not _knows_chinese(model):
        logger.warning("%s cannot fill in the plainest Chinese, and may spoil the text", source)
    return model


def _read(folder: Path) -> tuple[Any, Any]:
    """(network, tokenizer). Raises InputError if the files are sound, but not what we need."""
    import transformers

    settings, _ = transformers.BertConfig.get_config_dict(folder)
    if settings.get("model_type", "bert") != "bert":
        raise InputError(f"it is not a BERT, but '{settings['model_type']}'")
    if not (folder / SAFE_WEIGHTS).is_file() and torch.__version__ < _READS_PICKLES_SAFELY:
        raise InputError(
            f"its weights are a pickle, which could run code on a torch before "
            f"{_READS_PICKLES_SAFELY}; save them as {SAFE_WEIGHTS}"
        )
    network, report = transformers.BertForMaskedLM.from_pretrained(
        folder, output_loading_info=True, ignore_mismatched_sizes=True
    )
    # transformers fills whatever it does not find with random numbers.
    missing = sorted(report["missing_keys"])
    if report["mismatched_keys"] or not all(name.startswith("cls.") for name in missing):
        raise InputError("its weights are not those of the BERT that its config.json describes")
    if missing:
        raise InputError("it was saved without its head for masked words")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, tokenizer_type="bert")
    vocabulary = tokenizer.get_vocab()
    if not set("汉语声调") <= vocabulary.keys():
        raise InputError("it does not know Chinese characters")
    if max(vocabulary.values()) >= network.config.vocab_size:
        raise InputError("its vocabulary is not that of its weights")
    tokenizer.backend_tokenizer.no_truncation()
    tokenizer.backend_tokenizer.no_padding()
    return network.float().eval(), tokenizer


def _knows_chinese(model: MaskedModel) -> bool:
    """Random weights that were saved with the rest, or another's vocabulary, show only so."""
    text = MaskedText(model, "", "北京是中国的首都", "")
    text.mask([(7, 8)])
    return text.log_probability((7, 8), "都") > _PLAINLY_RIGHT


@contextmanager
def _quietly() -> Iterator[None]:
    """Without transformers' progress bar, and its report on the heads that we have no use for."""
    from transformers.utils import logging

    verbosity, had_bar = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bar:
            logging.enable_progress_bar()
