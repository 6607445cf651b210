"""The exceptions that blame the input rather than the program."""

from os import PathLike


class InputError(ValueError):
    """A file, option or installation is wrong. The message says which, and why."""

    @classmethod
    def at(cls, path: str | PathLike[str], line: int, cause: str) -> "InputError":
        return cls(f"{path}, line {line}: {cause}")


class AudioError(InputError):
    """One utterance's audio cannot be had. The others of a batch may be fine."""
