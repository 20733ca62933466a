"""What every dataset format stores beside the arrays, and how the two become a dataset again."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from clustered_mdp.checks import Array, within_limit
from clustered_mdp.columns import LABELS, validated
from clustered_mdp.files import PathLike, check_stamp, reading, stamp
from clustered_mdp.schema import Intake, Schema

if TYPE_CHECKING:
    from clustered_mdp.dataset import ClusteredDataset


def describe(data: "ClusteredDataset") -> str:
    content = {
        "transitions": len(data),
        "n_actions": data.n_actions,
        "columns": list(data.columns),
        "text_labels": [n for n in LABELS if n in data.columns and data.columns[n].dtype == object],
        "schema": data.schema and asdict(data.schema),
        "intake": data.intake and asdict(data.intake),
    }
    return json.dumps(stamp("dataset") | content)


def parse(text: str, path: PathLike) -> dict[str, Any]:
    with reading(path, "a dataset"):
        header = json.loads(text)
    check_stamp(header, "dataset", path)
    within_limit("rows", header.get("transitions", 0), "Use a sample of the clusters.")
    return header


def restore(header: dict[str, Any], arrays: Mapping[str, Array], path: PathLike) -> dict[str, Any]:
    with reading(path, "a dataset"):
        columns = {name: arrays[name] for name in header["columns"]}
        if (count := len(columns["rewards"])) != header["transitions"]:
            raise ValueError(f"it has {count} of its {header['transitions']} transitions")
        return validated(columns, header["n_actions"]) | {
            "schema": header["schema"] and Schema.from_json(header["schema"]),
            "intake": header["intake"] and Intake(**header["intake"]),
        }
