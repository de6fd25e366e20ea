"""Copying a design's example out of `models/`."""

from pathlib import Path

from bayesepi.catalogue import EXAMPLES, model_folder
from bayesepi.errors import DataError, require_choice
from bayesepi.io.writing import as_path


def write_example(name: str, folder: Path) -> Path:
    """Returns the path of the spec. A file that differs is never overwritten."""
    require_choice("DESIGN", name, EXAMPLES)
    folder = as_path(folder)
    sources = [path for path in model_folder(name).iterdir() if path.suffix in (".toml", ".csv")]
    for source in sources:
        target = folder / source.name
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise DataError(
                f"{target} already exists, and would be overwritten. Choose another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        (folder / source.name).write_bytes(source.read_bytes())
    return folder / "spec.toml"
