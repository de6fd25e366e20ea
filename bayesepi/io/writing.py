"""Writing a file so that an interruption never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesepi.errors import DataError, ModelError


def as_path(path: object) -> Path:
    """The path that a user gave, with ~ as their home folder."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path of a file is needed, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only once it is whole and on disk."""
    path = as_path(path)
    if path.is_dir():
        raise DataError(f"{path} is a folder. Give the name of a file in it.")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
