"""Speakers' names before their words. No list knows them, so the whole document has to tell."""

import re
from collections import Counter
from collections.abc import Sequence

_NAME = r"[^\W\d_][\w·.' ]{0,19}?(?: ?[(（][^()（）]{1,12}[)）])?"
_LABEL = re.compile(
    rf"(?:[-–—>]{{1,2}} ?)?(?:\*\*)?"
    rf"(?:[\[【(（]({_NAME})[\]】)）] ?[:：]?|({_NAME})(?:\*\*)? ?[:：](?!\d\d|//))(?:\*\*)?\s*"
)
_MOST_HAN = 7  # characters of a name
# Said aloud, before a quotation or a list.
_INTRODUCES = re.compile(
    r"(?:[说說问問答称稱曰讲講写寫]道?|[是有即]|[比例]如|如下|表示|指出|认为|認為|强调|強調|包括|注意"
    r"|第.|其[一二三次])$"
)
_MOST = 0.5  # of the lines


def label_lengths(lines: Sequence[str]) -> list[int]:
    """How many characters at the start of each line are its speaker's label.

    What looks like a label is one where some name comes again, or where most lines have one.
    """
    labels = [_label(line) for line in lines]
    counts = Counter(name for name, _ in labels if name)
    again = sum(count for count in counts.values() if count > 1)
    if counts.total() >= max(2, _MOST * len(lines)) or again > _MOST * counts.total():
        return [length for _, length in labels]
    return [length if counts[name] > 1 else 0 for name, length in labels]


def _label(line: str) -> tuple[str, int]:
    found = _LABEL.match(line)
    name = (found[1] or found[2]).strip() if found else ""
    bare = re.split("[(（]", name)[0]
    is_long = sum(not char.isascii() for char in bare) > _MOST_HAN or len(bare.split()) > 3
    if not found or is_long or _INTRODUCES.search(bare):
        return "", 0
    return name, found.end()
