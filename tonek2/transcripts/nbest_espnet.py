"""ESPnet's n-best lists: directories 1best_recog, 2best_recog, ..., each with text and score."""

import re
from collections.abc import Iterator
from pathlib import Path

from tonek2.errors import InputError
from tonek2.io.text import read_table
from tonek2.transcripts.segment import Hypothesis, Segment

_RANK = re.compile(r"(\d+)best_recog")
# ESPnet writes str(score), which for a tensor is "tensor(-3.25, device='cuda:0')".
_SCORE = re.compile(r"(?:tensor\(\[?)?\s*([^\s,\])]*)")
_JOBS = ("", "output.*/", "logdir/output.*/")  # where asr.sh leaves them, below a decode directory


def espnet_jobs(path: Path) -> list[Path]:
    """The directories at or below `path` that hold a 1best_recog; none if it is not ESPnet's."""
    if _RANK.fullmatch(path.name) and (path.parent / "1best_recog").is_dir():
        return [path.parent]
    return [first.parent for below in _JOBS for first in path.glob(f"{below}1best_recog")]


def read_espnet(job: Path) -> Iterator[tuple[str, list[Segment]]]:
    """Each utterance's id, and its one segment."""
    ranks = {int(rank[1]): path for path in job.iterdir() if (rank := _RANK.fullmatch(path.name))}
    lists: dict[str, list[Hypothesis]] = {}
    for _, directory in sorted(ranks.items()):
        scores = read_table(directory / "score")
        for name, text in _texts(directory).items():
            if name not in scores:
                raise InputError(f"{directory / 'score'}: it has no score for {name}")
            score = _score(scores[name], directory / "score")
            lists.setdefault(name, []).append(Hypothesis(text, score))
    for name, hypotheses in lists.items():
        yield name, [Segment(tuple(hypotheses))]


def _texts(directory: Path) -> dict[str, str]:
    """A model with no tokenizer writes tokens alone."""
    if (directory / "text").exists() or not (directory / "token").exists():
        return read_table(directory / "text")
    return {
        name: "".join(tokens.split()).replace("<space>", " ").replace("▁", " ")
        for name, tokens in read_table(directory / "token").items()
    }


def _score(text: str, path: Path) -> float:
    number = _SCORE.match(text)
    try:
        return float(number[1] if number else text)
    except ValueError:
        raise InputError(f"{path}: '{text}' is not a score") from None
