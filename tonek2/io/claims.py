"""The one check of a run's outputs against its inputs, and its hold on those outputs.

A function that writes says which of its arguments are outputs. Its other paths are inputs::

    @writes("textgrid", "png")                 # files
    @writes(out=("words.ctm", "problems"))     # a directory, and the files that it gets

Before any work, that refuses an output which is an input or another output, by any path or link;
one that cannot be written; and one that another run is writing. While the function runs,

- a file inside an input directory is checked as it is opened, by `open_binary`. `read_data` does
  the same for all the audio, by `protect`;
- `atomic_write` refuses to replace an input, so a file whose name was not known in time is safe
  too. Nor does it replace an output that someone has changed since the run began;
- SIGTERM raises SystemExit, so that temporary and partial files are removed.

Commands need none of this: `cli.common.Command` makes the same claim from their options. Claims
nest, so one that is made later is checked against all that is known by then. That is also how to
write over an input on purpose::

    with claim(in_place=transcript):           # before it is read
        ...
        write_changes(changes, ...)            # the record first, in case it fails
        with atomic_write(transcript) as stream:
"""

import errno
import functools
import inspect
import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

from tonek2.errors import InputError
from tonek2.io.paths import (
    FileId,
    PathLike,
    file_id,
    hidden_beside,
    is_stream,
    output_descriptor,
    real_path,
)
from tonek2.io.signals import exiting_on_signals

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DIRECTORY_LOCK = ".tonek2-lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class OverwriteError(InputError):
    """An output is also the input or the other output that `victim` names."""

    def __init__(self, message: str, victim: str = "") -> None:
        super().__init__(message)
        self.victim = victim


class _Named(NamedTuple):
    """A path, and what its caller knows it as: ``--out``, ``AUDIO`` or ``pinyin_overrides``."""

    role: str
    path: PathLike

    def __str__(self) -> str:
        return f"{self.role} {self.path}".strip()


class Run:
    """What all the nested claims of one thread have named."""

    def __init__(self) -> None:
        self._inputs: dict[FileId, _Named] = {}
        self._old_outputs: dict[FileId, _Named] = {}  # those that exist, until they are written
        self._states: dict[Path, tuple[int, ...] | None] = {}  # as the run found them
        self._in_place: set[Path] = set()
        self._locks: set[Path] = set()

    def check_input(self, path: PathLike, role: str = "") -> FileId | None:
        """Refuse to go on if `path` is to be overwritten."""
        key = file_id("/dev/stdin" if path == "-" else path)
        if key and key in self._old_outputs:
            raise _overwriting(self._old_outputs[key], _Named(role, path))
        return key

    def check_output(self, path: PathLike, role: str = "") -> FileId | None:
        """Refuse to go on if `path` is an input."""
        key = file_id("/dev/stdout" if path == "-" else path)
        if not key or self.is_in_place(path):
            return None
        source = self._inputs.get(key)
        # A temporary input may be gone, and its inode used again.
        if source and (source.path == "-" or file_id(source.path) == key):
            raise _overwriting(_Named(role, path), source)
        return key

    def is_in_place(self, path: PathLike) -> bool:
        return real_path(path) in self._in_place

    def hand_over(self, path: Path) -> bool:
        """Note that a real path is about to be replaced. False if it is not as the run found it."""
        if key := file_id(path):
            self._old_outputs.pop(key, None)
        return path not in self._states or _state(path) in (None, self._states.pop(path))

    def add_input(self, source: _Named) -> None:
        if key := self.check_input(source.path, source.role):
            self._inputs.setdefault(key, source)

    def add_in_place(self, path: PathLike) -> None:
        if path == "-" or is_stream(path):
            raise InputError(f"{path}: a stream cannot be rewritten in place")
        if not os.path.exists(path):  # noqa: PTH110
            raise InputError(f"{path}: No such file or directory")
        self._in_place.add(real_path(path))

    def add_outputs(self, outputs: list[_Named]) -> None:
        taken: dict[object, _Named] = {}
        for output in outputs:
            if key := self.check_output(output.path, output.role):
                self._old_outputs.setdefault(key, output)
            place = output_descriptor(output.path) or key or real_path(output.path)
            if (other := taken.setdefault(place, output)) is not output and not _is_null(other):
                raise _overwriting(output, other)
            if not is_stream(output.path):
                self._states.setdefault(real_path(output.path), _state(output.path))

    @contextmanager
    def holding(self, output: PathLike, lock: Path) -> Iterator[None]:
        """Making the lock file also shows that its directory can be written."""
        if lock in self._locks:
            yield
            return
        with ExitStack() as stack:
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_locked(lock))
            except BlockingIOError:
                raise InputError(f"{output}: another run is writing there") from None
            except OSError as error:
                if not file_id(output):  # or else it is written over, as a mounted file must be
                    raise InputError(
                        f"{output}: cannot be written, as {lock.parent} is no writable directory "
                        f"({error.strerror})"
                    ) from error
            self._locks.add(lock)
            stack.callback(self._locks.remove, lock)
            yield


_current: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run:
    """Outside any claim, it is one that knows of no file."""
    return _current.get() or Run()


def protect(paths: Iterable[PathLike], role: str = "") -> None:
    """Add inputs to the current claim, if there is one, as they come to light."""
    if run := _current.get():
        for path in paths:
            run.add_input(_Named(role, path))


@contextmanager
def claim(
    inputs: Mapping[str, Any] | None = None,
    outputs: Mapping[str, PathLike | None] | None = None,
    directories: Mapping[PathLike, Iterable[str]] | None = None,
    in_place: PathLike | None = None,
) -> Iterator[None]:
    """Check a run's files as this module describes, and hold its outputs until the block ends.

    Args:
        inputs: by the names that messages give them. Each is a path or a list of paths; any other
            value, and a path that is no file, is passed over.
        outputs: files or streams, by name. None is passed over.
        directories: to write in, each with the names of the files that it is known to get.
        in_place: an input that is to be written over. It stays gzipped, or not, as it is.
    """
    run = current_run()
    for role, value in (inputs or {}).items():
        for path in value if isinstance(value, list | tuple) else [value]:
            if isinstance(path, str | os.PathLike):
                run.add_input(_Named(role, path))
    files = [_Named(role, path) for role, path in (outputs or {}).items() if path]
    if in_place:
        run.add_in_place(in_place)
        files = [file for file in files if not run.is_in_place(file.path)]
        files.append(_Named("", in_place))
    directories = directories or {}
    inside = [_Named("", Path(root, name)) for root, names in directories.items() for name in names]
    run.add_outputs(files + inside)
    with ExitStack() as stack:
        stack.enter_context(exiting_on_signals())
        stack.enter_context(_naming_full_disk())
        stack.callback(_current.reset, _current.set(run))
        for root in directories:
            stack.enter_context(run.holding(root, real_path(root) / _DIRECTORY_LOCK))
        for _, path in files:
            if not is_stream(path) and not os.path.isdir(path):  # noqa: PTH112
                stack.enter_context(run.holding(path, hidden_beside(real_path(path), "lock")))
        for _, path in files + inside:
            _check_writable(path)
        yield


def writes(
    *files: str, **directories: Iterable[str]
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Run a function under a `claim` of its own arguments.

    Its inputs are all the others whose type includes `PathLike` or `Path`, and its ``**keywords``.

    Args:
        files: the names of the arguments that are output files.
        directories: for each argument that is an output directory, the files that it gets.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def claiming(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            paths = {}
            for name, value in signature.bind(*arguments, **keywords).arguments.items():
                parameter = signature.parameters[name]
                if parameter.kind is parameter.VAR_KEYWORD:
                    paths.update(value)
                elif "Path" in str(parameter.annotation):
                    paths[name] = value
            outputs = {name: paths.pop(name, None) for name in files}
            roots = {paths.pop(name): names for name, names in directories.items()}
            with claim(paths, outputs, roots):
                return function(*arguments, **keywords)

        return claiming

    return decorate


def _overwriting(output: _Named, victim: _Named) -> OverwriteError:
    what = victim if victim.role else f"the input {victim}"
    return OverwriteError(f"{output} would overwrite {what}", victim.role)


def _is_null(output: _Named) -> bool:
    return real_path(output.path) == Path(os.devnull)


def _state(path: PathLike) -> tuple[int, ...] | None:
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _check_writable(path: PathLike) -> None:
    try:
        if (descriptor := output_descriptor(path)) is not None:
            os.fstat(descriptor)
        elif not stat.S_ISFIFO(Path(path).stat().st_mode):  # its reader would see an end of file
            os.close(os.open(path, os.O_WRONLY))
    except FileNotFoundError:
        if str(path).endswith("/"):
            raise InputError(f"{path}: it is a directory; name a file to write") from None
    except IsADirectoryError:
        raise InputError(f"{path}: it is a directory; name a file to write") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Lock a file that exists only meanwhile. Raises BlockingIOError if someone else has it."""
    while True:
        with path.open("ab") as lock:
            try:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except (ImportError, OSError):  # Windows and some network file systems have no locks
                pass
            status = os.fstat(lock.fileno())
            if file_id(path) == (status.st_dev, status.st_ino):  # or its holder has just removed it
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return


@contextmanager
def _naming_full_disk() -> Iterator[None]:
    """Outputs name themselves in their errors, so a temporary file is the likeliest to blame."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM or error.filename or not tempfile.tempdir:
            raise
        advice = f"{error.strerror}, here or for the output; TMPDIR sets where temporary files go"
        raise OSError(error.errno, advice, tempfile.gettempdir()) from error
