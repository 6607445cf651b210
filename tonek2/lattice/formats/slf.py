"""HTK's Standard Lattice Format. One file may hold several lattices, one after another.

A lattice is a header, then a line for each node (``I=``) and for each link (``J=``), all made of
``name=value`` fields. Its scores are log probabilities, the negatives of our costs.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import likely_encodings
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.limits import MAX_LATTICE_ARCS

_FIELD = re.compile(r"""([^\s=]+)=("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\\s])*'(?!\S)|\S*)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7][0-7]|.)", re.DOTALL)
_SHORT_NAMES = {
    "VERSION": "V", "UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W",
    "START": "S", "END": "E", "acoustic": "a", "language": "l", "div": "d",
}  # fmt: skip
_NULL = "!NULL"
_NO_WORD = {
    _NULL, "", "<eps>", "<s>", "</s>", "!SENT_START", "!SENT_END", "!ENTER", "!EXIT",
    "<sil>", "sil", "sp",
}  # fmt: skip

_Fields = dict[str, str]


@dataclass
class _Parts:
    """One lattice's lines. Each node and link comes with its line's number."""

    first_line: int
    header: _Fields = field(default_factory=dict)
    nodes: list[tuple[int, _Fields]] = field(default_factory=list)
    links: list[tuple[int, _Fields]] = field(default_factory=list)

    def is_ended_by(self, header: _Fields) -> bool:
        """Whether a header line with these fields belongs to the next lattice."""
        return bool(self.links or self.nodes or self.header.keys() & header.keys())


class _Scales:
    """What a header says about the numbers below it."""

    def __init__(self, header: _Fields) -> None:
        self.lm_weight = _positive(header.get("lmscale", "1")) or 1.0
        self.seconds = _positive(header.get("tscale", "1"))
        self._base = _positive(header.get("base", str(math.e)))  # 0: scores are no logs at all
        self._to_natural = math.log(self._base) if self._base else 1.0
        self._acoustic = float(header.get("acscale", 1))
        # HTK weighs the language model up where Kaldi weighs the acoustics down.
        self._word_penalty = float(header.get("wdpenalty", 0)) * self._to_natural / self.lm_weight
        self._variant = float(header.get("prscale", 1)) / self.lm_weight

    def costs(self, link: _Fields, text: str) -> tuple[float, float]:
        """The graph and the acoustic cost of a link with that word."""
        graph = self._log(link, "l") + self._variant * self._log(link, "r")
        if text not in (_NULL, ""):
            graph += self._word_penalty
        return -graph, -self._acoustic * self._log(link, "a")

    def _log(self, link: _Fields, name: str) -> float:
        if name not in link:
            return 0.0
        score = float(link[name])
        if self._base:
            return score * self._to_natural
        return math.log(score) if score else -math.inf


def read_slf(lines: Iterable[tuple[int, str]], path: PathLike, name: str) -> Iterator[Lattice]:
    """Read numbered `lines`. `name` is for a lattice whose header names no utterance."""
    parts = None
    for number, line in lines:
        if line.lstrip().startswith("#") or line.strip() == ".":
            continue
        fields = {_SHORT_NAMES.get(key, key): value for key, value in _FIELD.findall(line)}
        if not fields:
            raise InputError.at(path, number, "expected name=value fields")
        is_header = "J" not in fields and "I" not in fields
        if parts and is_header and parts.is_ended_by(fields):
            yield _assembled(parts, path, name)
            parts = None
        parts = parts or _Parts(number)
        if is_header:
            parts.header |= fields
        else:
            (parts.links if "J" in fields else parts.nodes).append((number, fields))
        if len(parts.links) > MAX_LATTICE_ARCS:
            raise InputError.at(path, number, f"more than the limit of {MAX_LATTICE_ARCS:,} links")
    if parts:
        yield _assembled(parts, path, name)


def slf_text(lattice: Lattice, words: Sequence[str] | None, times: np.ndarray | None) -> str:
    """`times` are (states,) seconds. Without the table `words`, word ids stay numbers."""
    states = lattice.final + 1 if len(lattice) else 0
    lines = ["VERSION=1.0", f"UTTERANCE={_quoted(lattice.id)}"]
    if lattice.lm_weight:
        lines.append(f"lmscale={lattice.lm_weight:g}")
    lines.append(f"N={states} L={len(lattice)}")
    lines += [f"I={i}" + ("" if times is None else f" t={times[i]:.3f}") for i in range(states)]
    for arc, word in enumerate(lattice.word.tolist()):
        text = words[word] if words and word < len(words) else str(word)
        line = f"J={arc} S={lattice.src[arc]} E={lattice.dst[arc]}"
        line += f" W={_quoted(text) if word else _NULL}"
        # Subtracting from 0 keeps a cost of 0 from being written as -0.
        line += f" a={0 - lattice.acoustic[arc]:.9g} l={0 - lattice.graph[arc]:.9g}"
        if isinstance(lattice, WordLattice) and not lattice.ctc:
            line += _division(lattice, arc)
        lines.append(line)
    return "\n".join([*lines, ""])


def _division(lattice: WordLattice, arc: int) -> str:
    """The ``d=`` field, with each phone and its length in seconds."""
    phones = lattice.pronunciations[lattice.pronunciation[arc]].phones
    lengths = np.diff(lattice.edges.row(arc))
    pieces = [f"{phone},{length:.3f}" for phone, length in zip(phones, lengths, strict=False)]
    return f" d=:{':'.join(pieces)}:" if pieces else ""


def _assembled(parts: _Parts, path: PathLike, name: str) -> Lattice:
    header = parts.header
    line = parts.first_line  # the one being read, for an error to name
    # HTK writes every byte outside ASCII in octal. A lattice may have too few to guess from.
    texts = [header.get("U", ""), *(fields.get("W", "") for _, fields in parts.nodes + parts.links)]
    escaped = dict.fromkeys(text for text in texts if "\\" in text)
    encoding = likely_encodings(b" ".join(map(_unescaped, escaped)), default="gb18030")[0]
    try:
        name = _unquoted(header.get("U", name), encoding)
        scales = _Scales(header)
        if (int(header["N"]), int(header["L"])) != (len(parts.nodes), len(parts.links)):
            raise ValueError(
                f"{name} should have {header['N']} nodes and {header['L']} links, "
                f"but has {len(parts.nodes)} and {len(parts.links)}"
            )
        start_node, end_node = (int(header.get(key, -1)) for key in ("start", "end"))

        state_of_node: dict[int, int] = {}
        times: list[float] = []
        for line, node in parts.nodes:  # noqa: B007
            state_of_node[int(node["I"])] = len(times)
            times.append(_positive(node["t"]) * scales.seconds if "t" in node else math.nan)

        rows: list[tuple[int, int, int, float, float]] = []
        symbols = {"": 0}
        phones = np.empty(len(parts.links), object)
        for line, link in parts.links:  # noqa: B007
            src, dst = (state_of_node.get(int(link[key]), -1) for key in "SE")
            if min(src, dst) < 0:
                raise ValueError("the link names a node that does not exist")
            _, end = parts.nodes[dst]  # a node's word ends at the node
            text = _unquoted(link.get("W", end.get("W", "")), encoding)
            word = 0 if text in _NO_WORD else symbols.setdefault(text, len(symbols))
            phones[len(rows)] = _phones(link.get("d", ""))
            rows.append((src, dst, word, *scales.costs(link, text)))
    except (KeyError, ValueError, IndexError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError.at(path, line, cause) from error
    if not rows:
        return Lattice.empty(name, "")
    lattice = Lattice.from_rows(
        name,
        rows,
        phones=phones if any(phones) else None,
        times=None if np.isnan(times).any() else np.array(times),
        symbols=list(symbols),
        lm_weight=scales.lm_weight if "lmscale" in header else None,
    )
    return _connected(lattice, state_of_node.get(start_node), state_of_node.get(end_node))


def _connected(lattice: Lattice, start: int | None, end: int | None) -> Lattice:
    """Where the header names no start or end, a node with no way in or out is one."""
    starts = np.setdiff1d(lattice.src, lattice.dst) if start is None else [start]
    ends = np.setdiff1d(lattice.dst, lattice.src) if end is None else [end]
    if not (len(starts) and len(ends)):
        return lattice.emptied("it has a cycle")
    one_end = np.where(np.isin(lattice.dst, ends), ends[-1], lattice.dst)
    return replace(lattice, dst=one_end).connected(starts[0], ends[-1])


def _positive(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError(f"'{text}' is negative or not finite")
    return float(text)


def _phones(division: str) -> tuple[tuple[str, float], ...]:
    """The (phone, seconds) pairs of a ``d=`` field."""
    pieces = [piece.split(",") for piece in division.split(":") if piece]
    if any(len(piece) < 2 for piece in pieces):
        return ()
    # HTK writes context-dependent models as left-phone+right.
    return tuple((piece[0].split("-")[-1].split("+")[0], _positive(piece[1])) for piece in pieces)


def _unquoted(text: str, encoding: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    return _unescaped(text).decode(encoding) if "\\" in text else text


def _unescaped(text: str) -> bytes:
    return _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], text.encode())


def _quoted(text: str) -> str:
    escaped = re.sub(r"""(["'\\])""", r"\\\1", text)
    return f'"{escaped}"' if len(text.split()) != 1 else escaped
