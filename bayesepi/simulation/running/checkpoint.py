"""A file of finished replicates, one JSON line each, from which an interrupted run resumes."""

import json
from pathlib import Path

from bayesepi.errors import DataError, ModelError
from bayesepi.simulation.running.estimates import Estimate
from bayesepi.simulation.running.replicate import Replicate

_MARK = "bayesepi_checkpoint"


class Checkpoint:
    def __init__(self, path: Path, seed: int, seed_was_given: bool) -> None:
        self.path, self.seed = path, seed
        self.saved: list[Replicate] = []
        try:
            if path.exists() and path.stat().st_size:
                self._read()
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps({_MARK: 1, "random_seed": seed}) + "\n")
        except OSError as error:
            raise DataError(f"Cannot keep a checkpoint in `{path}`: {error.strerror}.") from None
        if seed_was_given and seed != self.seed:
            raise ModelError(
                f"The checkpoint `{path}` was made with the random seed {self.seed}, not {seed}. "
                "Use that seed to resume it, or name another file."
            )

    def add(self, replicates: list[Replicate]) -> None:
        with self.path.open("a") as file:
            file.writelines(json.dumps(replicate) + "\n" for replicate in replicates)

    def _read(self) -> None:
        content = self.path.read_bytes()
        *lines, unfinished = content.split(b"\n")
        try:
            header, *rows = map(json.loads, lines)
            if header[_MARK] != 1:
                raise ValueError
            self.seed = header["random_seed"]
            self.saved = [
                Replicate(key, number, truth, [Estimate(*row) for row in estimates], seconds)
                for key, number, truth, estimates, seconds in rows
            ]
        except (ValueError, TypeError, KeyError):
            raise DataError(
                f"`{self.path}` is not a checkpoint of a simulation, or is damaged. It was left as "
                "it is; name another file."
            ) from None
        if unfinished:  # The run was killed while writing.
            with self.path.open("r+b") as file:
                file.truncate(len(content) - len(unfinished))
