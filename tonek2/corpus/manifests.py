"""Reading and writing lhotse manifests."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lhotse import CutSet, RecordingSet, SupervisionSet, load_manifest
from lhotse.serialization import deserialize_item

from tonek2.corpus.data import Utterance
from tonek2.errors import InputError
from tonek2.io.files import PathLike, write_lines
from tonek2.io.text import read_lines


def read_cuts(path: PathLike) -> Iterator[Any]:
    """Cuts from a manifest of cuts, recordings or supervisions, or from a directory of one."""
    path = Path(path)
    if path.is_dir():
        found = sorted(path.glob("*cuts*.json*")) or sorted(path.glob("*recordings*.json*"))
        if len(found) != 1:
            raise InputError(
                f"{path}: expected wav.scp or one lhotse manifest in it, found {len(found)} "
                "manifests; name the file that you mean"
            )
        path = found[0]
    first = next(_items(path), None)
    if first is None or hasattr(first, "supervisions"):
        return _items(path)
    if hasattr(first, "sources"):
        recordings, supervisions = (
            path,
            path.with_name(path.name.replace("recordings", "supervisions")),
        )
    else:
        recordings, supervisions = (
            path.with_name(path.name.replace("supervisions", "recordings")),
            path,
        )
        if recordings == path:
            raise InputError(f"{path}: no recordings manifest is named to match it")
    paired = supervisions != recordings and supervisions.exists()
    return iter(
        CutSet.from_manifests(
            RecordingSet.from_recordings(_items(recordings)),
            SupervisionSet.from_segments(_items(supervisions)) if paired else None,
        )
    )


def utterances_of(cut: Any) -> Iterator[Utterance]:
    """A cut's supervisions, under their own ids, as icefall names its results."""
    if not cut.supervisions:
        recording = getattr(cut, "recording_id", None) or cut.id
        name = recording if cut.id.startswith(f"{recording}-") and not cut.start else cut.id
        yield Utterance(name, name, None, recording, cut=cut)
    for segment in cut.supervisions:
        part = cut
        if segment.start > 0 or segment.end < cut.duration - 0.01:
            part = cut.truncate(
                offset=max(0.0, segment.start), duration=segment.duration, preserve_id=True
            )
            part = part.filter_supervisions(lambda other, wanted=segment.id: other.id == wanted)
        start = getattr(part, "start", 0.0)
        speaker = segment.speaker or segment.recording_id
        yield Utterance(
            segment.id,
            speaker,
            segment.text,
            segment.recording_id,
            start,
            start + part.duration,
            cut=part,
        )


def write_manifest(path: PathLike, items: Iterable[Any]) -> None:
    write_lines(path, (json.dumps(item.to_dict(), ensure_ascii=False) for item in items))


def _items(path: Path) -> Iterator[Any]:
    if not {".json", ".yaml", ".yml"}.isdisjoint(path.suffixes):
        try:
            yield from load_manifest(path)
        except Exception as error:  # lhotse tries every kind of manifest, and asserts
            raise InputError(f"{path}: not a lhotse manifest ({error})") from error
        return
    for number, line in read_lines(path):
        try:
            yield deserialize_item(json.loads(line))
        except (ValueError, TypeError, KeyError, AttributeError, AssertionError) as error:
            raise InputError.at(path, number, f"not a lhotse manifest entry ({error})") from error
