"""lhotse Shar: numbered shards of cuts, each with a tar file of their audio.

lhotse's own reader holds every cut's audio in memory. Here a cut only learns where its audio lies.
"""

import re
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tonek2.errors import InputError
from tonek2.io.audio_sources import archive_entry

_SHARD = re.compile(r"cuts\.([0-9]+)\.jsonl(?:\.gz)?")
_NOT_AUDIO = ("json", "nodata", "nometa")  # the suffixes of a tar file's other members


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
