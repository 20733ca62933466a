"""Bringing a saved policy's content up to today's version of the format, one version at a time."""

import re
from dataclasses import asdict
from typing import Any

import numpy as np

from agents.specification.trial import Lasting
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.allowed import AllowedActions

Content = dict[str, Any]

# How version 2 described a working correlation that was given as an object.
DESCRIBED = re.compile(r"custom (Exchangeable|Nested)\((.*)\)")
FIELD = re.compile(r"(\w+)=(?:np\.\w+\()?(?:'(\w+)'|([-+.\de]+))")
# A deep agent kept no learning curve before version 3.
NO_CURVE: Content = {"step": [], "loss": [], "value": []}


def migrated(content: Content) -> Content:
    if content["version"] < 2:
        content = _from_version_1(content)
    if content["version"] < 3:
        content = _from_version_2(content)
    return content


def _is_linear(content: Content) -> bool:
    return "coefficients" in content["model"]


def _from_version_1(content: Content) -> Content:
    """Version 2 added studies that end, subject effects and cautious policies."""
    content = {"stages": 0, "reach": None, "doubts": []} | content
    model = content["model"]
    if not _is_linear(content):
        additions: Content = {"possible": None, "flags": [False, True], "rho": None}
        return content | {"model": additions | {"normalised": False} | model}
    additions = {"departs": False, "notes": [], "lasting": asdict(Lasting())}
    uncertainty = [with_covariance_root(each) for each in model["uncertainty"]]
    return content | {
        "parameters": content["parameters"] | {"lasting": "none"},
        "model": additions | model | {"uncertainty": uncertainty},
    }


def with_covariance_root(uncertainty: Content) -> Content:
    """Version 1 kept the covariance itself, and only the number of the jackknife's units."""
    size = len(uncertainty["center"])
    covariance = stored_array("covariance", uncertainty["covariance"], (size, size))
    variances, directions = np.linalg.eigh(covariance)
    root = (directions * np.sqrt(np.maximum(variances, 0))).T
    return uncertainty | {"root": root, "sizes": np.ones(uncertainty["count"])}


def _from_version_2(content: Content) -> Content:
    """Version 3 has allowed actions by state, and keeps a correlation's parameters."""
    parameters = dict(content["parameters"])
    if "correlation" in parameters:
        parameters["correlation"] = _parsed_correlation(parameters["correlation"])
    model = dict(content["model"])
    n_actions = len(content["actions"])
    if _is_linear(content):
        parameters |= {"carryover": "none", "spillover": "none"}
        model["threshold"] = 0.0
        arms = model["arms"]
        allowed = allowed_of_arms(arms["actions"], arms.get("possible"), n_actions)
        model["arms"] = arms | {"allowed": allowed.to_json()}
    else:
        model["allowed"] = allowed_of_table(model["possible"], n_actions).to_json()
        model |= {"steps": parameters["n_steps"], "shortfall": "", "curve": NO_CURVE}
        model["layers"] = parameters.get("hidden_units")
    return content | {"parameters": parameters, "model": model}


def allowed_of_arms(actions: Any, possible: Any, n_actions: int) -> AllowedActions:
    """From a linear agent's (stages, arms) table, or None where there are no stages."""
    actions = stored_array("actions", actions, (None,), int, below=n_actions)
    if possible is None:
        return AllowedActions.everywhere(np.isin(np.arange(n_actions), actions))
    by_arm = stored_array("possible", possible, (None, len(actions)), bool)
    masks = np.zeros((len(by_arm), n_actions), bool)
    masks[:, actions] = by_arm
    return AllowedActions.by_stage(masks)


def allowed_of_table(possible: Any, n_actions: int) -> AllowedActions:
    """From a deep agent's (stages or 1, actions) table, or None for all actions."""
    if possible is None:
        return AllowedActions.everywhere(np.ones(n_actions, bool))
    masks = stored_array("possible", possible, (None, n_actions), bool)
    return AllowedActions.by_stage(masks) if len(masks) > 1 else AllowedActions.everywhere(masks[0])


def _parsed_correlation(text: Any) -> Any:
    described = DESCRIBED.fullmatch(str(text))
    if not described:
        return text
    fields = {name: word or float(number) for name, word, number in FIELD.findall(described[2])}
    return {"structure": described[1].lower(), **fields}
