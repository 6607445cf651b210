"""Reading and writing lhotse manifests: cuts, recordings with their supervisions, and Shar.

Shar is numbered shards of cuts, each with a tar file of their audio. lhotse's own reader holds
every cut's audio in memory. Here a cut only learns where its audio lies.
"""

import itertools
import json
import math
import re
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml
from lhotse import CutSet, MultiCut, Recording, RecordingSet, SupervisionSet, fastcopy
from lhotse.cut import Cut
from lhotse.serialization import deserialize_item
from lhotse.supervision import SupervisionSegment
from lhotse.utils import to_list

from tonek2.corpus.cut_audio import ROUNDING, data_cuts, is_whole_recording
from tonek2.corpus.locating import Locator
from tonek2.corpus.utterance import SIGNAL_FIELD, Data, Utterance, default_speaker
from tonek2.errors import InputError
from tonek2.io.audio import AudioReader
from tonek2.io.audio_sources import archive_entry
from tonek2.io.files import PathLike, write_lines
from tonek2.io.text import parse_json, read_json, read_lines, read_text

_SOURCE_TYPES = ("file", "command", "url", "memory", "shar")
# What lhotse raises when an entry lacks a field, or has one of the wrong type.
_BAD_ENTRY = (ValueError, TypeError, LookupError, AttributeError, AssertionError, ArithmeticError)

_SHARD = re.compile(r"cuts\.([0-9]+)\.jsonl(?:\.gz)?")
_NOT_AUDIO = ("json", "nodata", "nometa")  # the suffixes of a tar file's other members


def read_lhotse_data(path: Path) -> Data:
    """The utterances of whatever `read_cuts` reads, with their paths made absolute."""
    locator = Locator(path if path.is_dir() else path.parent)
    try:
        cuts = list(read_cuts(path))
        parts = [part for cut in cuts for part in data_cuts(cut)]
        sources = [source for part in parts for source in _sources_of(part)]
        for source in sources:
            if source.type == "file":
                source.source = locator.absolute(source.source)
        for features in filter(None, (vars(part).get("features") for part in parts)):
            if features.storage_path and "://" not in features.storage_path:
                features.storage_path = locator.absolute(features.storage_path)
        commands = (source.source for source in sources if source.type == "command")
        reader = AudioReader(locator.working_directory(commands))
        return {utterance.id: utterance for cut in cuts for utterance in utterances_of(cut, reader)}
    except InputError:
        raise
    except _BAD_ENTRY as error:
        raise InputError(f"{path}: not a valid lhotse manifest ({error})") from error


def read_cuts(path: PathLike) -> Iterator[Any]:
    """Cuts from Shar, or a manifest of cuts, recordings or supervisions, or a directory of one."""
    path = Path(path)
    if shards := shards_at(path):
        return itertools.chain.from_iterable(with_shar_audio(_items(s), s) for s in shards)
    if path.is_dir():
        path = _only_manifest(path)
    first = next(_items(path), None)
    if first is None or isinstance(first, Cut):
        return _items(path)
    if isinstance(first, Recording):
        return _paired(path, path.with_name(path.name.replace("recordings", "supervisions")))
    if isinstance(first, SupervisionSegment):
        recordings = path.with_name(path.name.replace("supervisions", "recordings"))
        if recordings == path:
            raise InputError(f"{path}: no recordings manifest is named to match it")
        return _paired(recordings, path)
    raise InputError(f"{path}: not a manifest of cuts, recordings or supervisions")


def utterances_of(cut: Any, reader: AudioReader | None = None) -> Iterator[Utterance]:
    """A cut's supervisions, under their own ids, as icefall names its results.

    Args:
        cut: a lhotse cut of any kind.
        reader: opens the audio, and runs its commands.
    """
    reader = reader or AudioReader()
    if not cut.supervisions:
        recording = getattr(cut, "recording_id", None) or cut.id
        # lhotse names a recording's only cut after it, with a number.
        whole = not getattr(cut, "start", 0) and not _has_some_channels_only(cut)
        name = recording if whole and cut.id.startswith(f"{recording}-") else cut.id
        yield Utterance(name, name, None, recording, cut=cut, reader=reader)
    for supervision in cut.supervisions:
        part = _on_its_channel(_trimmed(cut, supervision), supervision)
        channel = to_list(part.channel)[0] if _has_some_channels_only(part) else None
        start = getattr(part, "start", 0.0)
        yield Utterance(
            id=str(supervision.id),
            speaker=supervision.speaker or default_speaker(supervision.recording_id, channel),
            text=supervision.text,
            recording=supervision.recording_id,
            start=start,
            end=start + part.duration,
            cut=part,
            channel=channel,
            reader=reader,
        )


def write_manifest(path: PathLike, items: Iterable[Any]) -> None:
    """Write JSON lines.

    Args:
        path: is gzipped if it ends in ``.gz``.
        items: lhotse's cuts, recordings or supervisions.
    """
    write_lines(path, (json.dumps(item.to_dict(), ensure_ascii=False) for item in items))


def shards_at(path: Path) -> list[Path]:
    """The manifests of a Shar directory, or `path` itself if it is one of them."""
    candidates = sorted(path.iterdir()) if path.is_dir() else [path]
    return [candidate for candidate in candidates if _SHARD.fullmatch(candidate.name)]


def with_shar_audio(cuts: Iterable[Any], shard: Path) -> Iterator[Any]:
    """Point the cuts of a shard at their audio, in place.

    Args:
        cuts: as they were read from the shard.
        shard: its manifest, beside its ``recording.*.tar``.
    """
    archive = shard.absolute().with_name(f"recording.{shard.name.split('.')[1]}.tar")
    entries = _audio_entries(archive) if archive.exists() else {}
    for cut in cuts:
        if getattr(getattr(cut, "features", None), "storage_type", None) == "shar":
            cut.features = None
        if cut.id in entries and cut.has_recording:
            cut.recording.sources[0].source = entries[cut.id]
        yield cut


def _trimmed(cut: Any, supervision: Any) -> Any:
    """The stretch of the cut that a supervision covers, with that supervision alone."""
    if len(cut.supervisions) > 1:
        cut = cut.filter_supervisions(lambda other: other.id == supervision.id)
    if supervision.start <= 0 and supervision.end >= cut.duration - ROUNDING:
        return cut
    if supervision.end > cut.duration and (
        is_whole_recording(cut) or supervision.start >= cut.duration
    ):
        # Whether there is audio out there is found when it is read, and concerns this one alone.
        cut = fastcopy(cut, duration=supervision.end)
    offset = max(0.0, supervision.start)
    duration = supervision.duration + min(0.0, supervision.start)
    return cut.truncate(offset=offset, duration=max(duration, ROUNDING), preserve_id=True)


def _on_its_channel(cut: Any, supervision: Any) -> Any:
    """As lhotse's trim_to_supervisions does, keep only the channels that were spoken on."""
    wanted = to_list(supervision.channel)
    if not isinstance(cut, MultiCut) or wanted == cut.channel or SIGNAL_FIELD in (cut.custom or {}):
        return cut
    if cut.has_recording and set(wanted) <= set(cut.recording.channel_ids):
        return fastcopy(cut.with_channels(wanted), id=cut.id)
    return fastcopy(cut, channel=wanted)  # reading it will say what is wrong


def _has_some_channels_only(cut: Any) -> bool:
    recording = vars(cut).get("recording")
    return bool(recording) and len(to_list(cut.channel)) < recording.num_channels


def _sources_of(cut: Any) -> list[Any]:
    recording = vars(cut).get("recording")
    return recording.sources if recording else []


def _only_manifest(directory: Path) -> Path:
    found = list(directory.glob("*cuts*.json*")) or list(directory.glob("*recordings*.json*"))
    if len(found) != 1:
        raise InputError(
            f"{directory}: expected audio files, wav.scp or one lhotse manifest in it, "
            f"found {len(found)} manifests; name the file that you mean"
        )
    return found[0]


def _paired(recordings: Path, supervisions: Path) -> Iterator[Any]:
    segments = None
    if supervisions != recordings and supervisions.exists():
        segments = SupervisionSet.from_segments(_items(supervisions))
    return iter(CutSet.from_manifests(RecordingSet.from_recordings(_items(recordings)), segments))


def _items(path: Path) -> Iterator[Any]:
    for where, entry in _entries(path):
        try:
            item = deserialize_item(entry)
            _check_fields(item)
        except _BAD_ENTRY as error:
            raise InputError(f"{path}, {where}: not a lhotse manifest entry ({error})") from error
        yield item


def _check_fields(item: Any) -> None:
    """lhotse takes any value for any field. Raise ValueError for those that would mislead us."""
    fields = vars(item)
    for name in ("start", "duration"):
        value = fields.get(name, 0)
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise ValueError(f"its {name} is {value!r}, not a number of seconds")
    if not isinstance(fields.get("text"), str | None):
        raise ValueError(f"its text is {fields['text']!r}, not a string")
    if not all(isinstance(channel, int) for channel in to_list(fields.get("channel", 0))):
        raise ValueError(f"its channel is {fields['channel']!r}, not a whole number")
    for source in fields.get("sources", []):
        if source.type not in _SOURCE_TYPES:
            raise ValueError(f"a source's type is {source.type!r}, not {', '.join(_SOURCE_TYPES)}")
    tracks = [track.cut for track in fields.get("tracks", [])]
    for part in [*tracks, *fields.get("supervisions", []), fields.get("recording")]:
        if part is not None:
            _check_fields(part)


def _entries(path: Path) -> Iterator[tuple[str, Any]]:
    """(where it is, its fields) for each entry of a JSON lines, JSON or YAML manifest."""
    if ".json" in path.suffixes:
        entries = read_json(path)
    elif {".yaml", ".yml"} & set(path.suffixes):
        try:
            entries = yaml.safe_load(read_text(path))
        except (yaml.YAMLError, RecursionError, ValueError) as error:
            raise InputError(f"{path}: not valid YAML ({str(error)[:200]})") from error
    else:
        for number, line in read_lines(path):
            yield f"line {number}", parse_json(line, path, number)
        return
    if not isinstance(entries, list):
        raise InputError(f"{path}: not a lhotse manifest, which is a list")
    for number, entry in enumerate(entries, 1):
        yield f"entry {number}", entry


def _audio_entries(archive: Path) -> dict[str, str]:
    """By cut id. An archive that is cut short gives the members that it has."""
    entries = {}
    try:
        with tarfile.open(archive, "r:") as members:
            for member in members:
                name, _, suffix = member.name.rpartition(".")
                if member.isfile() and suffix not in _NOT_AUDIO:
                    entries[name] = archive_entry(archive, member.offset_data, member.size)
    except (tarfile.TarError, OSError) as error:
        if not entries:
            raise InputError(f"{archive}: not an uncompressed tar file ({error})") from error
    return entries
