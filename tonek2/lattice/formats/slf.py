"""HTK's Standard Lattice Format. One file may hold several lattices, one after another."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.lattice.lattice import Lattice, WordLattice
from tonek2.limits import MAX_LATTICE_ARCS

_FIELD = re.compile(r"""([^\s=]+)=("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\\s])*'(?!\S)|\S*)""")
_ESCAPE = re.compile(rb"\\([0-3][0-7][0-7]|.)", re.DOTALL)
_SHORT_NAMES = {
    "VERSION": "V", "UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W",
    "START": "S", "END": "E", "acoustic": "a", "language": "l", "div": "d",
}  # fmt: skip
_NO_WORD = {
    "!NULL",
    "<s>",
    "</s>",
    "!SENT_START",
    "!SENT_END",
    "!ENTER",
    "!EXIT",
    "<sil>",
    "sil",
    "sp",
    "<eps>",
    "",
}

_Fields = dict[str, str]


@dataclass
class _Parts:
    line: int
    header: _Fields = field(default_factory=dict)
    nodes: list[tuple[int, _Fields]] = field(default_factory=list)
    links: list[tuple[int, _Fields]] = field(default_factory=list)


def read_slf(lines: Iterable[tuple[int, str]], path: PathLike, name: str) -> Iterator[Lattice]:
    """`name` is for a lattice whose header names no utterance."""
    parts = None
    for number, line in lines:
        if line.lstrip().startswith("#") or line.strip() == ".":
            continue
        fields = {_SHORT_NAMES.get(key, key): value for key, value in _FIELD.findall(line)}
        if not fields:
            raise InputError.at(path, number, "expected name=value fields")
        is_header = "J" not in fields and "I" not in fields
        if (
            parts
            and is_header
            and (parts.links or parts.nodes or parts.header.keys() & fields.keys())
        ):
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
    states = lattice.final + 1 if len(lattice) else 0
    lines = ["VERSION=1.0", f"UTTERANCE={_quoted(lattice.id)}"]
    lines += [f"lmscale={lattice.lm_weight:g}"] if lattice.lm_weight else []
    lines.append(f"N={states} L={len(lattice)}")
    lines += [f"I={i}" + ("" if times is None else f" t={times[i]:.3f}") for i in range(states)]
    for arc, word in enumerate(lattice.word.tolist()):
        label = (
            _quoted(words[word] if words and word < len(words) else str(word)) if word else "!NULL"
        )
        line = f"J={arc} S={lattice.src[arc]} E={lattice.dst[arc]} W={label}"
        line += f" a={0 - lattice.acoustic[arc]:.9g} l={0 - lattice.graph[arc]:.9g}"
        if isinstance(lattice, WordLattice) and not lattice.ctc:
            (pronunciation, edges), *_ = lattice.timed_words(np.array([arc]))
            pieces = [
                f"{phone},{length:.3f}"
                for phone, length in zip(pronunciation.phones, np.diff(edges), strict=False)
            ]
            line += f" d=:{':'.join(pieces)}:" if pieces else ""
        lines.append(line)
    return "\n".join([*lines, ""])


def _assembled(parts: _Parts, path: PathLike, name: str) -> Lattice:
    line, header = parts.line, parts.header
    try:
        name = _unquoted(header.get("U", name))
        lm_weight = _positive(header.get("lmscale", "1")) or 1.0
        base = _positive(header.get("base", str(math.e)))
        to_log = (
            (lambda x: float(x) * math.log(base))
            if base
            else (lambda x: math.log(float(x)) if float(x) else -math.inf)
        )
        penalty = float(header.get("wdpenalty", 0)) * (math.log(base) if base else 1) / lm_weight
        variant_scale = float(header.get("prscale", 1)) / lm_weight
        acoustic_scale, time_scale = (
            float(header.get("acscale", 1)),
            _positive(header.get("tscale", "1")),
        )
        if (int(header["N"]), int(header["L"])) != (len(parts.nodes), len(parts.links)):
            raise ValueError(
                f"{name} should have {header['N']} nodes and {header['L']} links, "
                f"but has {len(parts.nodes)} and {len(parts.links)}"
            )
        named_ends = [int(header[key]) if key in header else None for key in ("start", "end")]

        times: list[float] = []
        index, node_words = {}, []
        for line, node in parts.nodes:  # noqa: B007  (the error below names the line)
            index[int(node["I"])] = len(times)
            times.append(_positive(node["t"]) * time_scale if "t" in node else math.nan)
            node_words.append(node.get("W", ""))
        rows: list[tuple[int, int, int, float, float]] = []
        symbols, phones = {"": 0}, np.empty(len(parts.links), object)
        for line, link in parts.links:  # noqa: B007
            src, dst = (index.get(int(link[key]), -1) for key in "SE")
            if min(src, dst) < 0:
                raise ValueError("the link names a node that does not exist")
            text = _unquoted(link.get("W", node_words[dst]))  # a node's word ends at the node
            word = 0 if text in _NO_WORD else symbols.setdefault(text, len(symbols))
            acoustic, language, variant = (
                to_log(link[key]) if key in link else 0.0 for key in "alr"
            )
            phones[len(rows)] = _phones(link.get("d", ""))
            rows.append(
                (
                    src,
                    dst,
                    word,
                    -language - variant * variant_scale - penalty * (text not in ("!NULL", "")),
                    -acoustic * acoustic_scale,
                )
            )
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
        lm_weight=lm_weight if "lmscale" in header else None,
    )
    src_ids, dst_ids = lattice.src, lattice.dst
    starts, ends = (
        np.array([index[named]]) if named in index else np.setdiff1d(own, other)
        for named, own, other in zip(
            named_ends, (src_ids, dst_ids), (dst_ids, src_ids), strict=True
        )
    )
    if not (len(starts) and len(ends)):
        return lattice.emptied("it has a cycle")
    # Several nodes without exits are all ends.
    lattice = lattice.take(
        np.arange(len(rows)), src_ids, np.where(np.isin(dst_ids, ends), ends[-1], dst_ids)
    )
    return lattice.connected(starts[0], ends[-1])


def _positive(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError(f"'{text}' is negative or not finite")
    return float(text)


def _phones(division: str) -> tuple[tuple[str, float], ...]:
    pieces = [piece.split(",") for piece in division.split(":") if piece]
    if any(len(piece) < 2 for piece in pieces):
        return ()
    # HTK writes context-dependent models as left-phone+right.
    return tuple((piece[0].split("-")[-1].split("+")[0], _positive(piece[1])) for piece in pieces)


def _unquoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    if "\\" not in text:
        return text
    raw = _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], text.encode())
    try:  # HTK writes every byte outside ASCII in octal
        return raw.decode()
    except UnicodeError:
        return raw.decode("gb18030")


def _quoted(text: str) -> str:
    escaped = re.sub(r"""(["'\\])""", r"\\\1", text)
    return f'"{escaped}"' if len(text.split()) != 1 else escaped
