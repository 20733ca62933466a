"""Opening a saved policy."""

import agents
from agents.base import DEEP, LINEAR, Agent
from clustered_mdp.checks import unknown
from clustered_mdp.files import PathLike, existing, read_json, reading

POLICY_FILE = "policy.json"


def load(path: PathLike) -> Agent:
    """Open a file from `agent.save`, or the folder that `clustered-mdp fit` wrote."""
    file = existing(path) / POLICY_FILE if existing(path).is_dir() else path
    content = read_json(file, "policy")
    if content.get("agent") not in LINEAR + DEEP:
        raise unknown("kind of saved agent", content.get("agent"), LINEAR + DEEP)
    with reading(file, "a policy"):
        return getattr(agents, content["agent"])(**content["parameters"])._restore(content)
