"""What a rescoring run did: counted, printed, and kept as summary.json."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from tonek2.corpus.utterance import Data


@dataclass(frozen=True)
class Summary:
    """How many utterances met each fate.

    Attributes:
        kept_first_pass: those that could not be rescored, by cause.
        without_lattice: those of the data that no lattice was given for.
        commonest_cause: of keeping the first pass, with an example; "" if none kept it.
        without_rivals: those that were rescored, but had only one text or path to choose.
        end_mid_word: those whose lattices stop inside a word. Their whole words were rescored.
    """

    utterances: int
    rescored: int
    changed: int
    kept_first_pass: dict[str, int]
    without_lattice: int
    commonest_cause: str = ""
    without_rivals: int = 0
    end_mid_word: int = 0

    def __str__(self) -> str:
        parts = [f"{self.utterances} utterances: {self.rescored} rescored, {self.changed} changed"]
        if self.kept_first_pass:
            causes = (f"{n} {kind.replace('_', ' ')}" for kind, n in self.kept_first_pass.items())
            kept = self.utterances - self.rescored
            parts.append(f"{kept} kept their first pass ({', '.join(causes)})")
        if self.end_mid_word:
            parts.append(
                f"{self.end_mid_word} end in mid-word, as partial lattices do where the decoder "
                "reached no final state, and that word is not scored"
            )
        if self.without_rivals > self.rescored / 2:
            parts.append(
                f"{self.without_rivals} had no rivals, so there was nothing to choose among "
                "('tonek2 correct' proposes its own)"
            )
        if self.without_lattice:
            parts.append(f"{self.without_lattice} more in the data have no lattice")
        return "; ".join(parts)

    def record(self) -> dict[str, Any]:
        """Its part of summary.json, whose ``problems`` have every cause."""
        return {name: value for name, value in asdict(self).items() if name != "commonest_cause"}

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, Any]], without_lattice: int) -> "Summary":
        """The sum of several runs'."""
        counts = ("utterances", "rescored", "changed", "without_rivals", "end_mid_word")
        totals = {name: sum(record[name] for record in records) for name in counts}
        kept = sum((Counter(record["kept_first_pass"]) for record in records), Counter())
        problems = (item for record in records for item in record["problems"].items())
        return cls(
            **totals,
            kept_first_pass=dict(kept.most_common()),
            without_lattice=without_lattice,
            commonest_cause=next((f"as in {name}: {cause}" for name, cause in problems), ""),
        )


def references_of(data: Data, names: Iterable[str]) -> dict[str, str]:
    """Of utterances that had no lattice, so that the report can count them as deleted."""
    return {name: text for name in sorted(names) if (text := data[name].text)}
