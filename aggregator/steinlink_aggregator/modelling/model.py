"""The fitted model and its file. Using it needs numpy alone."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from steinlink_aggregator.modelling.conformal import MAX_MARGINS, margin_at
from steinlink_aggregator.modelling.link import Figure, Link, logistic
from steinlink_core.arrays import Floats
from steinlink_core.errors import InputError
from steinlink_core.files import read_file, write_file
from steinlink_core.records import Digest, Record, check_format, parse_json, parse_record
from steinlink_core.study import Study

_UNIT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Model:
    """y ≈ link(direction · x), where x is a row in the study's coordinates."""

    study: Study
    direction: Floats
    """A unit vector in the study's coordinates; all zeros if nothing predicts the outcome."""
    network: Link
    margins: tuple[float, ...] = ()
    """Half-widths of prediction intervals, as `conformal.calibrate` gives them."""

    def position(self, x: Floats) -> Floats:
        return x @ self.direction

    def link(self, position: Floats) -> Floats:
        """The expected outcome, or the probability of yes, at each position on the index."""
        output = self.network.output(position)
        return logistic(output) if self.study.outcome.kind == "binary" else output

    def predict(self, x: Floats) -> Floats:
        return self.link(self.position(x))

    def interval(self, x: Floats, level: float) -> tuple[Floats, Floats]:
        """Bounds that hold the outcome for a share `level` of new rows like the target's."""
        if self.study.outcome.kind == "binary":
            raise InputError("A yes/no outcome has no prediction interval.", "Use the predicted probability instead.")
        margin, predicted = margin_at(self.margins, level), self.predict(x)
        return predicted - margin, predicted + margin

    def save(self, path: Path) -> None:
        fields = {
            "format": "steinlink.model",
            "version": 1,
            "study": self.study.to_fields(),
            "study_hash": self.study.hash,
            "direction": self.direction.tolist(),
            "link": self.network.model_dump(),
            "margins": self.margins,
        }
        write_file(path, json.dumps(fields, indent=1, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_file(path), str(path))

    @classmethod
    def parse(cls, content: bytes, what: str) -> Self:
        fields = parse_json(content, what)
        check_format(fields, "model", what)
        stored = parse_record(_ModelFile, fields, what, "Restore the file from a copy, or fit the model again.")
        return cls(stored.study, np.array(stored.direction), stored.link, stored.margins)


class _ModelFile(Record):
    format: Literal["steinlink.model"]
    version: Literal[1]
    study: Study
    study_hash: Digest
    direction: tuple[Figure, ...]
    link: Link
    margins: tuple[Figure, ...] = Field(max_length=MAX_MARGINS)

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.study.hash != self.study_hash:
            raise ValueError("the study was changed after the model was fitted")
        if len(self.direction) != self.study.dimension:
            raise ValueError(f"the direction has {len(self.direction)} entries, and the study {self.study.dimension}")
        if any(self.direction) and abs(np.linalg.norm(self.direction) - 1) > _UNIT_TOLERANCE:
            raise ValueError("the direction is not a unit vector")
        if (np.diff([0, *self.margins]) < 0).any():
            raise ValueError("the margins do not rise from zero")
        return self
