"""Write files whole or not at all."""

import itertools
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .. import checks
from ..checks import InputError
from . import npz
from .reading import FilePath

MAT_VERSIONS = ("7", "7.3")


def is_matlab(path: FilePath) -> bool:
    """Whether an output is a .mat file and not a .npz file, by its extension."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"cannot write {path}: its name must end in .npz or .mat")
    return suffix == ".mat"


def index_base_for(matlab: bool, index_base: int | None) -> int:
    """The base asked for, or the format's own."""
    return int(matlab) if index_base is None else checks.integer("index_base", index_base, 0, 1)


def check_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse an output that is an input or cannot be made, before any work is spent on it."""
    for source in inputs:
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"cannot write {path}: it is an input, which is never overwritten")
    with _claimed(path):
        pass


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """A temporary file beside ``path``, which takes its place if the block succeeds."""
    with _claimed(path) as temporary:
        try:
            yield temporary
            with open(temporary, "r+b") as stream:
                os.fsync(stream.fileno())
            os.replace(temporary, os.path.realpath(path))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write_variables(
    path: FilePath, variables: dict, more: Iterable[tuple[str, dict]] = (), mat_version: str = "7"
) -> None:
    """Write variables, then each named group in ``more`` as it arrives."""
    matlab = is_matlab(path)
    checks.choice("mat_version", mat_version, MAT_VERSIONS)
    groups = itertools.chain([("", variables)], more)
    with atomic(path) as temporary:
        if not matlab:
            with zipfile.ZipFile(temporary, "w") as archive:
                for prefix, group in groups:
                    npz.write(archive, group, prefix)
            return
        from . import mat5, mat73  # slow to import

        if mat_version == "7.3" or mat5.size(variables) > mat5.LARGEST_VARIABLE:
            temporary.unlink()
            for prefix, group in groups:
                mat73.write(temporary, group, prefix)
        else:
            with open(temporary, "wb") as stream:
                for prefix, group in groups:
                    mat5.write(stream, group, prefix)


@contextmanager
def _claimed(path: FilePath) -> Iterator[Path]:
    """An empty part file beside ``path``. A lock shows other runs that its writer is alive."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".mras-{secrets.token_hex(6)}.part")
    with ExitStack() as stack:
        try:
            if target.exists() and not target.is_file():
                raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
            if target.exists() and not os.access(target, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
            target.parent.stat()
            for other in target.parent.glob(f".mras-{'[0-9a-f]' * 12}.part"):
                with suppress(OSError, NotImplementedError), _owned(other):
                    pass  # its writer was killed, and taking it over removes it
            with suppress(NotImplementedError):  # a file system without locks
                stack.enter_context(_owned(temporary))
            temporary.touch(exist_ok=False)
            stack.callback(temporary.unlink, missing_ok=True)
        except OSError as error:
            why = error.strerror if target.parent.is_dir() else "its folder does not exist"
            raise InputError(f"cannot write {path}: {why}") from None
        yield temporary


@contextmanager
def _owned(part: Path) -> Iterator[None]:
    """Hold a part file's lock, or raise ``TimeoutError``. Afterwards both files are gone."""
    import filelock  # slow to import

    lock = filelock.FileLock(part.with_suffix(".lock"))
    lock.acquire(blocking=False)
    try:
        yield
    finally:
        part.unlink(missing_ok=True)
        lock.release()
        part.with_suffix(".lock").unlink(missing_ok=True)
