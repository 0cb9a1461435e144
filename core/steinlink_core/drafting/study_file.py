"""The study as TOML, for its author to edit."""

from pathlib import Path

import tomli_w

from steinlink_core.records import parse_record, read_toml
from steinlink_core.study import Study


def read_study(path: Path) -> Study:
    return parse_record(Study, read_toml(path), f"The study in {path}")


def study_toml(study: Study) -> str:
    return tomli_w.dumps(study.to_fields())
