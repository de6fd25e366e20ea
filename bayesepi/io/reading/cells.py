"""A column of text, held as its distinct values so that each is looked at once."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


@dataclass
class Cells:
    name: str
    distinct: pa.Array
    codes: np.ndarray  # positions in `distinct`, and -1 for missing
    place: Callable[[int], str]
    _matches: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, values: pd.Series, name: str, place: Callable[[int], str]) -> "Cells":
        text = pa.array(values, from_pandas=True)
        if isinstance(text, pa.ChunkedArray):
            text = text.combine_chunks()
        text = pc.utf8_trim_whitespace(text.cast(pa.large_string()))
        encoded = text.dictionary_encode()
        if not pc.all(pc.string_is_ascii(encoded.dictionary), min_count=0).as_py():
            # macOS stores å as two characters, which would make a second level of one word.
            # Arrow's own utf8_normalize does not compose them in every supported version.
            words = [unicodedata.normalize("NFC", word) for word in encoded.dictionary.to_pylist()]
            encoded = pa.array(words, pa.large_string()).take(encoded.indices).dictionary_encode()
        return cls(name, encoded.dictionary, encoded.indices.fill_null(-1).to_numpy(), place)

    def matching(self, pattern: str) -> np.ndarray:
        if pattern not in self._matches:
            found = pc.match_substring_regex(self.distinct, f"^(?:{pattern})$")
            self._matches[pattern] = found.to_numpy(zero_copy_only=False)
        return self._matches[pattern]

    def among(self, spellings: set[str] | frozenset[str]) -> np.ndarray:
        """Which distinct values are one of these lower-case spellings, in any case."""
        choices = pa.array(list(spellings), pa.large_string())
        return pc.is_in(pc.utf8_lower(self.distinct), choices).to_numpy(zero_copy_only=False)

    def without(self, missing: np.ndarray) -> "Cells":
        """The column with these distinct values made missing."""
        if not missing.any():
            return self
        renumbered = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)
        return Cells(self.name, self.distinct.filter(~missing), renumbered[self.codes], self.place)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.distinct))

    def first(self, chosen: np.ndarray) -> str:
        """The first of the chosen values and its row, for a message."""
        code = int(np.argmax(chosen))
        return f"`{self.distinct[code]}` in {self.place(int(np.argmax(self.codes == code)))}"

    def spread(self, values: pa.Array) -> pa.Array:
        """One value per row, from one per distinct value."""
        return values.take(pa.array(self.codes, mask=self.codes < 0))
