"""Write files whole or not at all."""

import itertools
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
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
            if os.path.exists(path):
                shutil.copymode(path, temporary)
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
    """An empty part file, in a hidden folder beside ``path``. It has a new file's permissions."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        folder = tempfile.TemporaryDirectory(
            ".part", ".mras-", target.parent, ignore_cleanup_errors=True
        )
        (temporary := Path(folder.name, "part")).touch()
    except OSError as error:
        why = error.strerror if target.parent.is_dir() else "its folder does not exist"
        raise InputError(f"cannot write {path}: {why}") from None
    with folder:
        yield temporary
