"""CTM files: ``key channel start duration label [confidence]``, with times in seconds."""

from collections.abc import Iterable, Iterator

from tonek2.corpus.textgrid import Interval
from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import parse_number, read_fields


def read_ctm(path: PathLike) -> dict[str, list[Interval]]:
    """Each key's intervals in the order of time, whatever their channel."""
    return {
        key: sorted(interval for tier in channels.values() for interval in tier)
        for key, channels in read_ctm_by_channel(path).items()
    }


def read_ctm_by_channel(path: PathLike) -> dict[str, dict[str, list[Interval]]]:
    """``{key: {channel: intervals}}``, in the file's order."""
    table: dict[str, dict[str, list[Interval]]] = {}
    for number, fields in read_fields(path):
        if fields[0].startswith(";;"):
            continue
        if len(fields) < 5:
            raise InputError.at(path, number, "expected 'utterance channel start duration label'")
        key, channel, _, _, label = fields[:5]
        start = parse_number(fields[2], "the time", path, number)
        duration = parse_number(fields[3], "the time", path, number)
        if start < 0 or duration < 0:
            raise InputError.at(path, number, "a time is negative")
        interval = Interval(start, start + duration, label)
        table.setdefault(key, {}).setdefault(channel, []).append(interval)
    return table


def ctm_lines(key: str, intervals: Iterable[Interval]) -> Iterator[str]:
    """A CTM line for each interval.

    Args:
        key: the utterance or recording.
        intervals: its words or phones, in seconds.
    """
    for start, end, label in intervals:
        # From the rounded times, so that neighbours still touch.
        yield f"{key} 1 {start:.2f} {round(end, 2) - round(start, 2):.2f} {label}"
