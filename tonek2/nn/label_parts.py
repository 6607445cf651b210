"""How the output layer of an acoustic model shares its weights among phones."""

from typing import Any

import torch

from tonek2.text.readings.pinyin import split_tone


def label_parts(phones: list[str], labels_a_phone: int) -> torch.Tensor:
    """(labels, 3): the rows of the output layer that add up to each label's weights.

    One is its own, one its toneless phone's and one its tone's, so that rare tonal finals learn
    from common ones. Entering a phone and staying in it share nothing.

    Caution:
        Stored models depend on the order in which the rows are numbered.
    """
    labels = [(0, ""), *((kind, phone) for phone in phones[1:] for kind in range(labels_a_phone))]
    rows: dict[tuple[Any, ...], int] = {}
    table = []
    for kind, phone in labels:
        base, tone = split_tone(phone)
        parts = [("label", kind, phone), ("base", kind, base), ("tone", kind, tone)]
        table.append([rows.setdefault(part, len(rows)) for part in parts])
    return torch.tensor(table)
