"""Joining the outputs of ``tonek2 rescore --job`` into a Kaldi decode directory."""

import logging
import re
import shutil
from pathlib import Path

from tonek2.corpus.data import read_data
from tonek2.evaluate.details import SUMMARY
from tonek2.io.claims import writes
from tonek2.io.files import PathLike, atomic_write, open_binary, write_lines
from tonek2.io.stored import load_record, reporting_damage, save_record
from tonek2.io.text import read_table
from tonek2.rescore.rescoring import KALDI_LATTICES, TEXT_FILES
from tonek2.rescore.summary import Summary, references_of

logger = logging.getLogger(__name__)


@writes(directory=(*TEXT_FILES, SUMMARY))
def join_jobs(directory: PathLike, jobs: int, data: PathLike) -> Summary:
    """Turn job.1/ to job.N/ of `directory` into lat.1.gz to lat.N.gz, and one of each other file.

    Args:
        jobs: N.
        data: all the jobs' utterances.
    """
    root = Path(directory)
    parts = [root / f"job.{job}" for job in range(1, jobs + 1)]
    records = [load_record(part / SUMMARY, "rescoring-summary") for part in parts]
    utterances = read_data(data)
    seen = {name for part in parts for name in read_table(part / "text")}
    without_lattice = utterances.keys() - seen
    with reporting_damage(root):
        summary = Summary.of_records(records, len(without_lattice))
        problems = {name: cause for x in records for name, cause in x["problems"].items()}
        fullest = max(records, key=lambda record: record["rescored"])

    for name in TEXT_FILES:
        with atomic_write(root / name) as joined:
            for part in parts:
                with open_binary(part / name) as stream:
                    shutil.copyfileobj(stream, joined)
    for job, part in enumerate(parts, 1):
        (part / KALDI_LATTICES).replace(root / f"lat.{job}.gz")
    for path in root.glob("lat.*.gz"):  # Kaldi's scoring would read an earlier run's too
        if (named := re.fullmatch(r"lat\.(\d+)\.gz", path.name)) and int(named[1]) > jobs:
            path.unlink()
    write_lines(root / "num_jobs", [str(jobs)])
    record = fullest | summary.record() | {"problems": problems}
    record["references_without_lattice"] = references_of(utterances, without_lattice)
    save_record(root / SUMMARY, "rescoring-summary", record)
    for part in parts:
        shutil.rmtree(part)
    if weight := record["decode_at_lm_weight"]:
        logger.info(
            "the lattices' best paths at an LM weight of %g are in %s", weight, root / "text"
        )
    return summary
