"""A locked plan: the choices that it fixes, the rules that it leaves to choose, and departures.

A test whose result changes the estimator is a choice from the outcomes. A lock replaces each one
that has a sound fixed answer by that answer. It names every other as a rule, which the version of
the software defines exactly.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from agents.learner import USUAL_GAMMA
from agents.loading import DEEP, LINEAR, agent_named
from agents.protocol.options import LOCK, as_options, line, spelt
from clustered_mdp import __version__
from clustered_mdp.common.files import check_stamp, reading, stamp
from clustered_mdp.common.stored import stored_record

# The secondary analysis lets the tests behind these choose after all.
TESTED = ("lasting", "carryover", "spillover", "variance")
RANDOMISED_ANEW = ("micro-randomised", "n-of-1")
# These say where a file is or how it is spelt, and may differ between a pilot and its trial.
NO_PART_OF_THE_PLAN = ("decimal", "date_order", "encoding", "sheet", "device")

# Each rule is named by the question that it answers, as in `decisions_`.
RULES = {
    "How were the actions assigned?": "Recorded probabilities count if they fit the actions. "
    "Without them, score tests ask whether the state or the past predicts the action.",
    "Are the effects adjusted for confounding?": "Yes, if no probabilities are recorded and a "
    "score test finds that the state predicts the action.",
    "How is confounding modelled?": "By a cross-fitted mixture of polynomials and trees.",
    "How are missing outcomes modelled?": "By cross-fitted regressions on the history.",
    "How strong is the working correlation?": "It is estimated from the residuals.",
    "Are there subject effects?": "A score test of serial correlation in subjects' residuals.",
    "Are there cluster effects?": "The same test, on clusters' mean residuals.",
    "Are there period effects?": "F tests of outcomes and actions by period. If so, each period "
    "gets a level.",
    "Do the probabilities vary?": "If so, each action is centred at its own.",
    "How are actions compared?": "As `lasting` says. G-estimation follows an action for as many "
    "steps as its effect on the state takes to fade.",
    "Which model values the policy?": "A table if states repeat and a basis misses them, and "
    "otherwise polynomials whose number follows from the rows.",
    "Which value is shown?": "In a study, the doubly robust one if it differs from the model's.",
    "Is the policy cross-fitted?": "Yes, in folds of whole clusters.",
    "What does the jackknife leave out?": "Each cluster, or groups of them if they are many.",
    "Which critical value?": "Student's t, raised where clusters differ greatly in size.",
    "Is an interval widened?": "That of a policy which nearly always takes one action is.",
    "Is the verdict withheld?": "Yes, if any of this version's checks says so.",
}
OF_PANELS = {
    "Which design?": "The order of the actions shows it.",
    "Are the effects compared within subjects?": "Yes, if there are subject or cluster effects.",
    "Do flexible controls join that comparison?": "Yes, if they predict better than a line.",
}
OF_FIXED_EFFECTS = {
    "Do actions respond to earlier outcomes?": "A score test. If so, comparisons within subjects "
    "use forward orthogonal deviations.",
}
OF_TESTS = {
    "lasting": {
        "Does the policy itself allow for those effects?": "Yes, if they show in its own errors."
    },
    "carryover": {"Is carry-over allowed for?": "Yes, if a test of earlier actions finds it."},
    "spillover": {
        "Is spill-over allowed for?": "Yes, if a test of mates' actions finds it.",
        "Are the effects adjusted for spill-over?": "Yes, if the indirect effect is clear.",
    },
    "variance": {
        "Are rows weighted by a model of their variance?": "Yes, if score tests find a need."
    },
}
OF_LINEAR_AGENTS = {
    "Is Q a table, or a function of a basis?": "A table if states repeat and defeat a basis.",
    "Which basis?": "Polynomials under a prior, whose strength is estimated.",
    "Which terms are added?": "The products, thresholds and boxes that pass score tests.",
    "Does the fit fall back?": "To a lower order or discount, if it is unstable or fails rollouts.",
    "Which degree?": "Under degree = cv, that of the least cross-validated error.",
    "Does the policy ever leave its baseline?": "If it is cautious or safe, only for a clear gain.",
    "Would personalising pay?": "Yes, if a score test finds effects that vary enough to change "
    "decisions. Only under personalise = auto does that change the policy.",
    "Who has effects of their own?": "Under personalise = auto, those that likelihood-"
    "ratio tests support.",
}
OF_DEEP_AGENTS = {
    "How many gradient steps?": "They follow from the horizon and the rows.",
    "How is it trained?": "One-hot states get settings of their own.",
}
OF_TREES = {"How large are the trees?": "Held-out errors decide."}
OF_AUTO = {
    "Is * in the running?": "Not if it fails to converge, or falls far behind in rollouts.",
    "Which learner?": "The simplest whose cross-fitted value is not clearly below the best.",
}


def fixed_choices(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with a value for each choice that they leave to a default or a test."""
    agent = agent_named(options.get("agent", "GFQI"))
    parameters = agent().get_params()
    # G-estimation is right with subject effects or without, so it needs no test.
    is_sound = options.get("design") in RANDOMISED_ANEW and agent.__name__ in LINEAR
    lasting = "steps" if is_sound else "auto"
    usual = {
        "agent": agent.__name__,
        "gamma": 1.0 if options.get("horizon") == "study" else USUAL_GAMMA,
        "scale": "difference",
        "over": "clusters",
        "carryover": "none",
        "spillover": "none",
        "lasting": lasting,
    }
    if "variance" in parameters:
        usual |= {"degree": "auto", "variance": "constant"}
    if "correlation" in parameters:
        usual["correlation"] = parameters["correlation"]
    if not options.get("complete_cases"):
        usual["keep_missing"] = True
    return dict(options) | {name: x for name, x in usual.items() if name not in options}


def _rules(fixed: Mapping[str, Any]) -> dict[str, str]:
    rules = dict(RULES)
    if fixed.get("design") in (None, "observational"):
        rules |= OF_PANELS
    if fixed.get("design") in (None, "observational", "crossover"):
        rules |= OF_FIXED_EFFECTS
    for name, own in OF_TESTS.items():
        if fixed.get(name, "auto") in ("auto", "model"):
            rules |= own
    name = agent_named(fixed["agent"]).__name__
    if name == "Auto":  # whose candidates run their own tests
        every_test = {question: x for own in OF_TESTS.values() for question, x in own.items()}
        return rules | OF_AUTO | every_test | OF_LINEAR_AGENTS | OF_TREES | OF_DEEP_AGENTS
    if name in LINEAR:
        return rules | OF_LINEAR_AGENTS
    return rules | (OF_DEEP_AGENTS if name in DEEP else OF_TREES | OF_LINEAR_AGENTS)


@dataclass(frozen=True)
class Lock:
    """A plan file's table of that name.

    Attributes:
        software: the version whose rules are meant.
        table: the SHA-256 of the table that the plan was drafted on.
        outcomes_seen: whether that table had outcomes, as a pilot does.
        fixed: the plan's options when it was locked.
    """

    software: str
    table: str
    outcomes_seen: bool
    fixed: dict[str, Any]
    rules: dict[str, str]

    @staticmethod
    def of(fixed: dict[str, Any], table: str, outcomes_seen: bool) -> "Lock":
        return Lock(__version__, table, outcomes_seen, fixed, _rules(fixed))

    @staticmethod
    def from_toml(content: Any) -> "Lock":
        name = f"The plan's [{LOCK}]"
        check_stamp(content, "plan", name)
        with reading(name, "a lock"):
            lock = stored_record("lock", content, Lock)
            return replace(lock, fixed=as_options(lock.fixed))

    def text(self) -> str:
        head = stamp("plan") | {"software": self.software, "table": self.table}
        head["outcomes_seen"] = self.outcomes_seen
        lines = [
            "# The plan is locked. A run lists each option that differs from this record.",
            f"[{LOCK}]",
            *(line(name, value) for name, value in head.items()),
            f"\n[{LOCK}.fixed]",
            *(line(name, value) for name, value in self.fixed.items()),
            "\n# The only choices that a run will make from the data.",
            f"[{LOCK}.rules]",
            *(f"{spelt(question)} = {spelt(rule)}" for question, rule in self.rules.items()),
        ]
        return "\n".join(lines) + "\n"

    def departures(
        self, options: Mapping[str, Any], questions: Iterable[str], data: str
    ) -> Iterator[str]:
        """Of a run with these options, which answered these questions on data of this hash."""
        for name in dict.fromkeys([*self.fixed, *options]):
            planned = self.fixed.get(name)
            used = options.get(name)
            if _or_unset(planned) != _or_unset(used) and name not in NO_PART_OF_THE_PLAN:
                yield f"{name} was {_in_words(used)}, where the plan has it {_in_words(planned)}."
        if self.software != __version__:
            yield f"The plan was locked for version {self.software}, and run by {__version__}."
        if self.outcomes_seen and data == self.table:
            yield "The plan was locked on these same data, with their outcomes in the table."
        for question in dict.fromkeys(questions):
            if not any(question == rule or fnmatchcase(question, rule) for rule in self.rules):
                yield f"The data settled a question that the plan does not name: {question}"


def _or_unset(value: Any) -> Any:
    return None if value is False or value == [] else value


def _in_words(value: Any) -> str:
    return "unset" if value is None else spelt(value)
