"""The transition model at the head of a Kaldi final.mdl, or as show-transitions prints it.

A model gives a topology, which has each phone's HMM, and then a tuple for each transition-state: a
phone, one of its HMM states, and one or two pdfs. Transition ids count from 1 through the
transition-states, with one id for each transition out of that HMM state.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary, write_lines
from tonek2.io.text import read_lines, read_text
from tonek2.lattice.formats.kaldi_binary import ByteReader, Damaged
from tonek2.lattice.phone_starts import Transitions

_MAX_COUNT = 10_000_000
_CHAIN_SUBSAMPLING = 3
_CHAIN_LM_WEIGHT = 10.0  # chain lattices store acoustic costs times 10
_STATE_LINE = re.compile(r"Transition-state \d+: phone = (\S+) hmm-state = (\d+)")
_ID_LINE = re.compile(r"Transition-id = (\d+) .*\[(?:self-loop|\d+ -> (\d+))\]")
_FEATURE_SHIFT = 0.01  # seconds, before subsampling
_LM_WEIGHT_FILE = "lm_weight"  # beside the model: what our own decoder searched with
_TUPLE_WIDTHS = {"<Triples>": 3, "<Tuples>": 4}  # a chain model has a second pdf, for self-loops
_NUMBER_BYTES = 5  # in binary, a byte that gives the size comes before each 4-byte number


class _State(NamedTuple):
    """A transition-state. `destinations` has the HMM state that each of its transitions enters."""

    phone: int
    hmm_state: int
    destinations: list[int]


_States = list[_State]
_Topology = dict[int, list[list[int]]]  # phone -> HMM state -> destinations


def read_transitions(
    path: PathLike, phones: Sequence[str], data: PathLike | None = None
) -> Transitions:
    """Read a GMM, nnet3 or chain model, binary or text, or the output of show-transitions.

    `data` is a data directory, which may say how long the features' frames are.
    """
    try:
        with open_binary(path) as stream:
            reader = ByteReader(stream)
            head = bytes(reader.peek(64))
            if head.startswith(b"\0B"):
                reader.skip(2)
                states, chain = _read_binary(reader)
        if not head.startswith(b"\0B"):
            is_model = b"<TransitionModel>" in head.replace(b"\0", b"")
            states, chain = _read_text(path) if is_model else _read_listing(path, phones)
        transitions = _tabulated(states, str(path))
    except InputError:
        raise
    except (Damaged, ValueError, LookupError, StopIteration, OverflowError, *BROKEN_GZIP) as error:
        cause = error if isinstance(error, Damaged) else "it is malformed"
        raise InputError(f"{path}: cannot read a Kaldi transition model: {cause}") from error
    transitions = replace(transitions, frame_shift=_frame_shift(Path(path).parent, chain, data))
    if (recorded := Path(path).with_name(_LM_WEIGHT_FILE)).exists():
        return replace(transitions, lm_weight=_positive_number(recorded), is_recorded=True)
    return replace(transitions, lm_weight=_CHAIN_LM_WEIGHT) if chain else transitions


def _frame_shift(directory: Path, chain: bool, data: PathLike | None) -> float:
    """From the files that Kaldi's steps keep it in, beside the model and in the data."""
    if (directory / "frame_shift").exists():
        return _seconds(directory / "frame_shift")
    subsampling = _CHAIN_SUBSAMPLING if chain else 1
    if (factor := directory / "frame_subsampling_factor").exists():
        if not re.fullmatch(r"[1-9]\d?", read_text(factor).strip()):
            raise InputError(f"{factor}: expected one whole number")
        subsampling = int(read_text(factor))
    stated = Path(data, "frame_shift") if data else None
    return subsampling * (_seconds(stated) if stated and stated.is_file() else _FEATURE_SHIFT)


def _seconds(path: Path) -> float:
    if not 0.001 <= (seconds := _positive_number(path)) <= 1:
        raise InputError(f"{path}: expected seconds a frame, such as 0.01")
    return seconds


def write_transitions(path: PathLike, model: Transitions, phones: Sequence[str]) -> None:
    """List a left-to-right model whose ids go forward, self-loop, as show-transitions would."""
    lines = []
    position = 0  # the HMM state
    for forward in range(1, len(model.phone), 2):
        position = 0 if model.in_first_state[forward] else position + 1
        state = model.state[forward]
        phone = phones[model.phone[forward]]
        lines += [
            f"Transition-state {state}: phone = {phone} hmm-state = {position} pdf = {state - 1}",
            f" Transition-id = {forward} p = 0.5 [{position} -> {position + 1}]",
            f" Transition-id = {forward + 1} p = 0.5 [self-loop]",
        ]
    write_lines(path, lines)
    write_lines(
        Path(path).with_name("frame_subsampling_factor"),
        [f"{model.frame_shift / _FEATURE_SHIFT:.0f}"],
    )
    write_lines(Path(path).with_name(_LM_WEIGHT_FILE), [f"{model.lm_weight:g}"])


def _positive_number(path: Path) -> float:
    text = read_text(path).strip()
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", text) or not float(text):
        raise InputError(f"{path}: expected one number above 0")
    return float(text)


def _tabulated(states: _States, path: str) -> Transitions:
    if not states or min(phone for phone, _, _ in states) < 1:
        raise Damaged("it has no transitions")
    exit_state: dict[int, int] = {}  # by phone: its highest HMM state, which emits nothing
    for phone, _, destinations in states:
        exit_state[phone] = max([exit_state.get(phone, 0), *destinations])
    unused = (0, 0, False, False, False)  # there is no transition id 0
    rows = [unused] + [
        (phone, number, state == 0, to == state, to == exit_state[phone])
        for number, (phone, state, destinations) in enumerate(states, 1)
        for to in destinations
    ]
    phone_ids, numbers, first, loops, final = np.array(rows, np.int32).T.copy()
    return Transitions(phone_ids, numbers, first > 0, loops > 0, final > 0, path=path)


def _read_binary(reader: ByteReader) -> tuple[_States, bool]:
    """The transition-states, and whether it is a chain model. The other readers give the same."""

    def token(*expected: str) -> str:
        found = bytes(reader.peek(32)).split(b" ")[0].decode("latin-1")
        if found not in expected:
            raise Damaged(f"expected {' or '.join(expected)}, found {found!r}")
        reader.skip(len(found) + 1)
        return found

    def integer() -> int:
        size, value = struct.unpack("<bi", reader.read(_NUMBER_BYTES))
        if size != 4 or not -1 <= value <= _MAX_COUNT:
            raise Damaged("a number in it is corrupt")
        return value

    def vector() -> list[int]:
        return np.frombuffer(reader.read(4 * max(0, integer())), "<i4").tolist()

    def destinations(pdf_classes: int) -> list[int]:
        reader.read(_NUMBER_BYTES * pdf_classes)
        found = []
        for _ in range(integer()):
            found.append(integer())
            reader.read(_NUMBER_BYTES)  # the transition's probability
        return found

    token("<TransitionModel>")
    token("<Topology>")
    phones = vector()
    entry_of_phone = vector()
    count = integer()
    chain = count == -1  # marks a topology with forward and self-loop pdf classes
    entries = [
        [destinations(1 + chain) for _ in range(integer())]
        for _ in range(integer() if chain else count)
    ]
    token("</Topology>")
    width = _TUPLE_WIDTHS[token(*_TUPLE_WIDTHS)]
    tuples = [[integer() for _ in range(width)] for _ in range(integer())]
    token("</Triples>", "</Tuples>")
    return _states({phone: entries[entry_of_phone[phone]] for phone in phones}, tuples), chain


def _read_text(path: PathLike) -> tuple[_States, bool]:
    tokens: Iterator[str] = (token for _, line in read_lines(path) for token in line.split())
    topology: _Topology = {}
    entry: list[list[int]] = []
    chain = False
    while (token := next(tokens)) not in _TUPLE_WIDTHS:
        if token == "<ForPhones>":
            entry = []
            topology |= {int(phone): entry for phone in iter(tokens.__next__, "</ForPhones>")}
        elif token == "<State>":
            entry.append([])
        elif token == "<Transition>":
            entry[-1].append(int(next(tokens)))
        chain |= token == "<SelfLoopPdfClass>"
    width = _TUPLE_WIDTHS[token]
    tuples = [[int(next(tokens)) for _ in range(width)] for _ in range(int(next(tokens)))]
    return _states(topology, tuples), chain


def _states(topology: _Topology, tuples: list[list[int]]) -> _States:
    return [_State(phone, state, topology[phone][state]) for phone, state, *_ in tuples]


def _read_listing(path: PathLike, phones: Sequence[str]) -> tuple[_States, bool]:
    ids = {phone: index for index, phone in enumerate(phones)}
    states: _States = []
    chain = False
    count = 0  # of transition ids
    for number, line in read_lines(path):
        line = " ".join(line.split())
        if header := _STATE_LINE.match(line):
            if header[1] not in ids:
                raise InputError.at(path, number, f"phone '{header[1]}' is not in phones.txt")
            states.append(_State(ids[header[1]], int(header[2]), []))
            chain |= "self-loop-pdf" in line
        elif states and (transition := _ID_LINE.match(line)) and int(transition[1]) == count + 1:
            states[-1].destinations.append(int(transition[2] or states[-1].hmm_state))
            count += 1
        else:
            raise InputError.at(path, number, "neither a Kaldi model nor show-transitions output")
    return states, chain
