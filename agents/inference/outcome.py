"""What the reward is called, in every sentence, heading and axis."""

from clustered_mdp.data.dataset import ClusteredDataset


def outcome(data: ClusteredDataset, *, is_total: bool = False) -> str:
    """The name of one reward or, with `is_total`, of a subject's sum of several."""
    schema = data.schema
    name = schema.reward if schema else "the reward"
    if schema and schema.counted_level:
        measure = "the number of times with" if is_total else "the chance of"
        name = f"{measure} {schema.counted_level}"
    elif is_total:
        name = f"the total of {name}"
    return f"{name} (net of costs)" if schema and schema.cost else name


def with_level(heading: str, data: ClusteredDataset, separator: str = " ") -> str:
    """The heading, with the level that its figures count if the outcome has two."""
    level = data.schema.counted_level if data.schema else ""
    return f"{heading}{separator}(counting {level})" if level else heading
