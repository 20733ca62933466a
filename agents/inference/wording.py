"""The verdict in a sentence, for the terminal and the report."""

from agents.inference.evaluation import Evaluation
from agents.inference.scale import Scale
from agents.inference.verdict import Verdict
from clustered_mdp.common.words import number
from clustered_mdp.data.dataset import ClusteredDataset


def outcome(data: ClusteredDataset) -> str:
    if data.schema is None:
        return "the reward"
    return f"{data.schema.reward} (net of costs)" if data.schema.cost else data.schema.reward


def headline(verdict: Verdict, evaluation: Evaluation | None, data: ClusteredDataset) -> str:
    """What the verdict means. One that is withheld quotes no figure."""
    if evaluation is None or verdict == "withheld":
        return "The estimate cannot be trusted as it stands."
    scale = Scale.of(data, evaluation.gamma)
    gain = evaluation.differences.loc["behaviour"] * scale.factor
    estimate, lower, upper = (number(gain[name], 3) for name in ("estimate", "lower", "upper"))
    figure = f"{estimate} {scale.unit} (95% interval {lower} to {upper})"
    if gain["estimate"] > 0:
        direction = "raise" if data.sign > 0 else "lower"
        claim = f"would {direction} {outcome(data)} by {figure}"
    else:
        claim = f"shows no gain in {outcome(data)}: {figure}"
    if verdict == "gain":
        meaning = "is a gain beyond chance"
    elif gain["lower"] > 0:
        meaning = "rests on the model alone"
    elif gain["upper"] < 0:
        meaning = "is a loss beyond chance"
    else:
        meaning = "could be chance"
    return f"Against what was done in the data, the policy {claim}. That {meaning}."
