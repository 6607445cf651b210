"""A lexicon as a prefix tree of phones, in the arrays that the word aligner's search walks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tonek2.ragged import Ragged

ROOT = 0
LEAD_IN = 1  # a node with no parent, for whatever comes before a lattice's first phone

_NODE = np.dtype(
    [
        ("phone", "i4"),  # that leads to it
        ("first_child", "i4"),  # a node's children are consecutive, and sorted by phone
        ("children", "i4"),
        ("first_entry", "i4"),  # the entries that end in it are consecutive too
        ("entries", "i4"),
    ]
)


class Trie(NamedTuple):
    """An entry is one pronunciation of one word. The trie numbers them in an order of its own.

    Attributes:
        nodes: (nodes,) records of the type `_NODE`.
        entry_words: (entries,) each entry's word id; 0 is a pause.
        entry_places: (entries,) each entry's place in the lexicon that was given.
    """

    nodes: np.ndarray
    entry_words: np.ndarray
    entry_places: np.ndarray

    @classmethod
    def build(cls, words: Sequence[int], phones: Ragged) -> "Trie":
        """From a word id and a row of phone ids for each entry. One with none ends in `LEAD_IN`."""
        node_of_entry = np.where(phones.lengths > 0, ROOT, LEAD_IN)
        phone_count = int(phones.values.max(initial=0)) + 1
        # A node is known by its parent and its phone, as one number. Each round adds a level.
        levels = []
        node_count = LEAD_IN + 1
        for depth in range(phones.lengths.max()):
            longer = np.flatnonzero(phones.lengths > depth)
            keys = (
                node_of_entry[longer] * phone_count + phones.values[phones.starts[longer] + depth]
            )
            level, place = np.unique(keys, return_inverse=True)
            node_of_entry[longer] = node_count + place
            node_count += len(level)
            levels.append(level)
        parent, phone = np.divmod(np.concatenate(levels), phone_count)

        nodes = np.zeros(node_count, _NODE)
        nodes["phone"][LEAD_IN + 1 :] = phone
        nodes["children"] = np.bincount(parent, minlength=node_count)
        nodes["first_child"] = LEAD_IN + 1 + np.cumsum(nodes["children"]) - nodes["children"]
        nodes["entries"] = np.bincount(node_of_entry, minlength=node_count)
        nodes["first_entry"] = np.cumsum(nodes["entries"]) - nodes["entries"]
        places = np.argsort(node_of_entry, kind="stable")
        return cls(nodes, np.array(words, np.int64)[places], places)
