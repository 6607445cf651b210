"""The one exception that blames the input rather than the program."""

from os import PathLike


class InputError(ValueError):
    """A file, option or installation is wrong. The message says which, and why."""

    @classmethod
    def at(cls, path: str | PathLike[str], line: int, cause: str) -> "InputError":
        return cls(f"{path}, line {line}: {cause}")
