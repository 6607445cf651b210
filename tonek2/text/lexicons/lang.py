"""A Kaldi or icefall lang directory: symbol tables and a lexicon."""

import logging
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.text import read_fields
from tonek2.limits import MAX_SYMBOL_ID
from tonek2.text.lexicons.syllabify import agrees
from tonek2.text.readings.pronunciation import base_phone, pronounce
from tonek2.text.writing.normalise import is_han

EPSILON = "<eps>"
UNKNOWN = "<UNK>"
# Where a lexicon may be, best first, and the field of each line at which its phones begin.
_LEXICONS = {
    "phones/align_lexicon.txt": 2,
    "align_lexicon.txt": 2,
    "lexicon.txt": 1,
    "lexiconp.txt": 2,
}
_POSITIONS = {"_B": "begin", "_I": "internal", "_E": "end", "_S": "singleton"}
_USUAL_OOVS = (UNKNOWN, "<unk>", "<SPOKEN_NOISE>", "[UNK]", "[unk]", "<oov>", "<OOV>", "UNK")
_PAUSE = re.compile(r"[<\[]?(sil|sp|pau|silence)[>\]]?", re.IGNORECASE)

_WORDS_CHECKED = 200
# Real lexicons disagree with our dictionaries on up to 4% of their words.
_MAX_DISAGREEING_SHARE = 0.15
_MAX_DISAGREEING_WORDS = 2

Entry = tuple[str, tuple[str, ...]]  # a word and its phones

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lang:
    """Symbol tables by id, and the lexicon as (word, phones) without position suffixes.

    The word "" stands for optional silence. Ids that a table skips hold "".

    Attributes:
        positions: each phone's place in a word, as Kaldi's word_boundary.int names it. Empty if
            the phones do not depend on their position.
        oov: the word that stands for all unknown ones; "" if there is none.
    """

    words: list[str]
    phones: list[str]
    lexicon: list[Entry]
    path: str = field(default="the lang directory", compare=False)
    tokens_only: bool = False  # icefall's: tokens.txt and no phones.txt
    positions: list[str] = field(default_factory=list, compare=False)
    oov: str = field(default="", compare=False)

    @classmethod
    def read(cls, directory: PathLike) -> "Lang":
        root = Path(directory)
        if not root.is_dir():
            raise InputError(f"{root}: no such lang directory")
        tokens_only = (root / "tokens.txt").exists() and not (root / "phones.txt").exists()
        table = root / ("tokens.txt" if tokens_only else "phones.txt")
        phones = read_symbols(table) if table.exists() else []
        if tokens_only and not (root / "words.txt").exists():
            # CTC with no lexicon: each token but the blank is a word.
            lexicon: list[Entry] = [(token, (token,)) for token in phones[1:] if token]
            return cls(phones, phones, lexicon, str(root), tokens_only)

        name = next((name for name in _LEXICONS if (root / name).exists()), None)
        lexicon = _read_lexicon(root / name, _LEXICONS[name], phones) if name else []
        _warn_of_disagreement(lexicon, root / (name or ""))
        pauses = [base_phone(phone) for phone in phones if is_pause(phone)]
        if (optional := root / "phones" / "optional_silence.txt").exists():
            pauses = [fields[0] for _, fields in read_fields(optional)]
        positions = [] if tokens_only else _read_positions(root / "phones", phones)
        if positions and not lexicon:
            pauses = [x for x, at in zip(phones, positions, strict=True) if at == "nonword"]
        lexicon += [("", (phone,)) for phone in pauses]
        words = read_symbols(root / "words.txt")
        lexicon = list(dict.fromkeys(lexicon))
        return cls(words, phones, lexicon, str(root), tokens_only, positions, _oov(root, words))

    @classmethod
    def from_lexicon(cls, lexicon: list[Entry], phones: list[str]) -> "Lang":
        """Number the words and phones. The first phone is optional silence.

        Args:
            lexicon: (word, phones) for each pronunciation.
            phones: all the phones, in the order of their ids.
        """
        words = [EPSILON, *sorted({word for word, _ in lexicon}), "#0", "<s>", "</s>"]
        return cls(words, [EPSILON, *phones], [*dict.fromkeys(lexicon), ("", (phones[0],))])

    def write(self, directory: PathLike) -> None:
        """Write the files that Kaldi's tools read, and icefall's tokens.txt."""
        root = Path(directory)
        for name, symbols in (
            ("words", self.words),
            ("phones", self.phones),
            ("tokens", self.phones),
        ):
            write_lines(root / f"{name}.txt", (f"{symbol} {i}" for i, symbol in enumerate(symbols)))
        spelled = [(word, " ".join(phones)) for word, phones in self.lexicon]
        write_lines(root / "lexicon.txt", (f"{word} {phones}" for word, phones in spelled if word))
        write_lines(root / "phones/optional_silence.txt", (p for word, p in spelled if not word))
        write_lines(
            root / "phones/align_lexicon.txt",
            (f"{word or EPSILON} {word or EPSILON} {phones}" for word, phones in spelled),
        )

    @cached_property
    def has_lexicon(self) -> bool:
        """Whether it lists more than pauses."""
        return any(word for word, _ in self.lexicon)

    @cached_property
    def lacks_tones(self) -> bool:
        """Whether the lexicon spells its Mandarin words in phones that have no tones."""
        sample = _han_sample(self.lexicon)
        return sum(pronounce(*entry).guessed for entry in sample) > len(sample) / 2

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)} | {"": 0}

    @cached_property
    def phone_ids(self) -> dict[str, int]:
        """The lowest id of each phone, its position-dependent forms being one phone."""
        return {base_phone(phone): index for index, phone in reversed(list(enumerate(self.phones)))}

    @cached_property
    def pronunciations(self) -> dict[str, list[tuple[str, ...]]]:
        table: dict[str, list[tuple[str, ...]]] = {}
        for word, phones in self.lexicon:
            table.setdefault(word, []).append(phones)
        return table


def is_pause(phone: str) -> bool:
    return bool(_PAUSE.fullmatch(base_phone(phone)))


def read_symbols(path: PathLike) -> list[str]:
    """Read an OpenFst symbol table into a list indexed by id."""
    symbols: dict[int, str] = {}
    for number, fields in read_fields(path):
        if len(fields) > 2 or not fields[-1].isdecimal() or int(fields[-1][:12]) > MAX_SYMBOL_ID:
            raise InputError.at(path, number, f"expected 'symbol id', found '{' '.join(fields)}'")
        symbol = fields[0] if len(fields) == 2 else " "  # icefall's tables may hold a space
        if symbols.setdefault(int(fields[-1]), symbol) != symbol:
            raise InputError.at(path, number, f"id {fields[-1]} is used twice")
    if not symbols:
        raise InputError(f"{path}: the symbol table is empty")
    return [symbols.get(index, "") for index in range(max(symbols) + 1)]


def _read_lexicon(path: Path, first_phone: int, phones: list[str]) -> list[Entry]:
    """`phones` is the phone table, which may be empty. Position suffixes are dropped."""
    bases = {phone: base_phone(phone) for phone in phones}
    bases |= {base: base for base in bases.values()}
    lexicon = []
    for number, fields in read_fields(path):
        spelled = fields[first_phone:]
        if not spelled:
            raise InputError.at(path, number, f"'{fields[0]}' has no pronunciation")
        try:
            entry = tuple(bases[phone] if phones else base_phone(phone) for phone in spelled)
        except KeyError as error:
            raise InputError.at(path, number, f"phone {error} is not in the phone table") from None
        lexicon.append(("" if fields[0] == EPSILON else fields[0], entry))
    return lexicon


def _read_positions(directory: Path, phones: list[str]) -> list[str]:
    """From word_boundary.int, or else from the phones' suffixes."""
    path = directory / "word_boundary.int"
    if not (phones and path.exists()):
        suffixes = [_POSITIONS.get(phone[-2:]) for phone in phones]
        if not {"begin", "end"} <= set(suffixes):
            return []
        return [
            position or ("nonword" if index and not phone.startswith("#") else "")
            for index, (phone, position) in enumerate(zip(phones, suffixes, strict=True))
        ]
    positions = [""] * len(phones)
    for number, (phone, *position) in read_fields(path):
        if " ".join(position) not in (*_POSITIONS.values(), "nonword") or not phone.isdecimal():
            raise InputError.at(
                path, number, "expected a phone's id and its place, as in '7 begin'"
            )
        if int(phone[:12]) >= len(phones):
            raise InputError.at(path, number, f"phone {phone} is not in the phone table")
        positions[int(phone)] = position[0]
    if not any(positions):
        raise InputError(f"{path}: it is empty")
    return positions


def _oov(root: Path, words: list[str]) -> str:
    if (root / "oov.txt").exists():
        return next((fields[0] for _, fields in read_fields(root / "oov.txt")), "")
    return next((word for word in _USUAL_OOVS if word in words), "")


def _han_sample(lexicon: list[Entry]) -> list[Entry]:
    return [
        (word, phones)
        for word, phones in lexicon[:: 1 + len(lexicon) // _WORDS_CHECKED]
        # The tokens of byte BPE are neither characters nor phones, and have a word's start marked.
        if is_han(word) and not is_han("".join(phones)) and "▁" not in "".join(phones)
    ]


def _warn_of_disagreement(lexicon: list[Entry], path: Path) -> None:
    """A lexicon of another language, or with tones numbered otherwise, would fail in silence."""
    sample = _han_sample(lexicon)
    wrong = [(word, phones) for word, phones in sample if not agrees(word, phones)]
    if len(wrong) > max(_MAX_DISAGREEING_SHARE * len(sample), _MAX_DISAGREEING_WORDS):
        logger.warning(
            "%s: %d of %d words checked are not spelled as Mandarin dictionaries read them, such "
            "as %s. Their tones may be misread, which would make rescoring worse.",
            path,
            len(wrong),
            len(sample),
            ", ".join(f"'{word} {' '.join(phones)}'" for word, phones in wrong[:3]),
        )
