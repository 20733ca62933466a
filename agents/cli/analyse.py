"""The analyst's commands: example, fit, effects, recommend and evaluate."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import agents
import clustered_mdp
from agents.cli import options, toml
from agents.cli.options import echo_json, listed, with_table
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.files import atomic, refuse_existing
from clustered_mdp.common.progress import stages

if TYPE_CHECKING:
    from agents.inference.examination import Findings
    from clustered_mdp.data.dataset import ClusteredDataset

Data = Annotated[Path, typer.Argument(help="A table, or a dataset that `collect` wrote.")]
PolicyFile = Annotated[Path, typer.Argument(help="A policy.json, or the folder that holds it.")]


def _dataset(path: Path, given: dict[str, Any]) -> "ClusteredDataset":
    if not given:
        return clustered_mdp.ClusteredDataset.load(path)
    columns: dict[str, Any] = {"action": "", "reward": ""} | given
    return clustered_mdp.ClusteredDataset.from_frame(path, **columns)


def example(
    out: Annotated[Path, typer.Argument(help="A .csv, .tsv, .parquet or .xlsx file.")],
    n_clusters: Annotated[int, typer.Option(help="How many hospitals.")] = 20,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same table.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate the table of a micro-randomised trial, to try the other commands on."""
    from clustered_mdp.tables.write import write_table

    write_table(table := clustered_mdp.example_table(n_clusters, seed), out, overwrite=overwrite)
    typer.echo(f"Wrote {out}: {len(table):,} simulated days of {table['intern'].nunique()} interns")


def _accounting_json(accounting: Any) -> dict[str, Any]:
    return {name: getattr(accounting, name) for name in ("rows", "left_out", "notes", "doubts")}


def _fit_json(learner: Any, dataset: "ClusteredDataset", findings: "Findings") -> dict[str, Any]:
    from agents.cli.terminal import evaluation_json

    return {
        "verdict": findings.verdict,
        "causes": findings.causes,
        "transitions": len(dataset),
        "clusters": dataset.n_clusters,
        "stages": dataset.n_stages,
        "gamma": learner.gamma,
        "rho": learner.rho_,
        "converged": learner.converged_,
        "fit_notes": learner.notes_,
        "lasting": vars(learner.lasting_),
        "states": dataset.state_names,
        "actions": dataset.action_labels,
        "step": dataset.schema and str(dataset.schema.step),
        **(_accounting_json(dataset.intake) if dataset.intake else {}),
        "value": findings.evaluation and evaluation_json(findings.evaluation),
        "diagnostics": findings.diagnostics.to_dict("index"),
    }


@with_table
def fit(
    context: typer.Context,
    data: Data,
    out: Annotated[
        Path | None, typer.Option(help="A folder for policy.json, report.html and options.toml.")
    ] = None,
    saved: toml.Saved = None,
    agent: Annotated[str, typer.Option(help="GFQI, AGTD or FQI.")] = "GFQI",
    gamma: Annotated[
        float, typer.Option(help="The discount factor. For a study, 1 by default.")
    ] = 0.9,
    degree: Annotated[str, typer.Option(help="auto, cv or a number.")] = "auto",
    variance: Annotated[str | None, typer.Option(help="model or constant.")] = None,
    correlation: options.Correlation = None,
    phi_star: Annotated[
        str, typer.Option(help="The regressor in φ*: linear or kernel.")
    ] = "linear",
    lasting: options.Lasting = None,
    cautious: Annotated[
        bool, typer.Option("--cautious", help="Leave the baseline only for a clear gain.")
    ] = False,
    over: options.Over = "clusters",
    evaluate: Annotated[
        bool, typer.Option(help="Estimate the policy's value, which is most of the work.")
    ] = True,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    **table: Any,
) -> None:
    """Learn a policy from a table or a dataset, and report how far to trust it."""
    from agents.cli import terminal
    from agents.estimating.jackknife import OVER
    from agents.inference.examination import examine
    from agents.loading import LINEAR, POLICY_FILE

    if agent.upper() not in LINEAR:
        raise unknown("agent", agent, LINEAR)
    if over not in OVER:
        raise unknown("jackknife unit", over, OVER)
    files = [out / POLICY_FILE, out / "report.html", out / toml.FILE] if out else []
    for file in files:
        refuse_existing(file, overwrite)
    settings = {
        "variance": variance,
        "correlation": correlation,
        "phi_star": phi_star,
        "lasting": lasting,
        "cautious": cautious,
    }
    with stages(3 + evaluate + 2 * bool(files)) as begin:
        begin("Reading")
        dataset = _dataset(data, options.columns(table))
        gamma = 1.0 if dataset.n_stages and not toml.was_given(context, "gamma") else gamma
        chosen = {name: value for name, value in settings.items() if value}
        learner = getattr(agents, agent.upper())(
            gamma, int(degree) if degree.isdigit() else degree, **chosen
        )
        begin("Fitting")
        warnings.filterwarnings("ignore", "Do not rely on this policy")  # the verdict says so
        learner.fit(dataset)
        if files:  # at once, so that whatever befalls the rest does not cost the policy
            begin("Saving the policy")
            learner.save(files[0], overwrite=overwrite)
            files[1].unlink(missing_ok=True)  # it would describe the policy before this one
            toml.write(context, files[2], overwrite)
        findings = examine(learner, dataset, over, evaluate, begin)
        if files:
            from agents.report.page import render

            begin("Drawing the report")
            with atomic(files[1]) as draft:
                draft.write_text(render(learner, dataset, findings, over), encoding="utf-8")

    if json:
        written = {"files": list(map(str, files[:2])), "options": str(files[2]) if files else None}
        return echo_json(_fit_json(learner, dataset, findings) | written)
    found = findings.evaluation
    parts = [
        terminal.verdict_text(findings.verdict, findings.causes, found, dataset),
        dataset.summary(),
        f"{agent.upper()}: gamma = {gamma:g}, rho = {learner.rho_:.3f}\n"
        + terminal.diagnostics_text(findings.diagnostics),
        terminal.evaluation_text(found, dataset) if found else "",
        f"Wrote {', '.join(map(str, files))}" if files else "Pass --out to save the policy.",
    ]
    typer.echo("\n\n".join(filter(None, parts)))


@with_table
def effects(
    data: Data,
    saved: toml.Saved = None,
    moderator: Annotated[
        list[str] | None, typer.Option(help="A variable by which the effect may vary.")
    ] = None,
    delay: Annotated[int, typer.Option(help="Also the effects up to this many steps later.")] = 0,
    correlation: options.Correlation = None,
    over: options.Over = "clusters",
    json: options.Json = False,
    **table: Any,
) -> None:
    """Estimate what one decision does to the reward, as in a micro-randomised trial."""
    from agents.cli.terminal import table_text

    how: dict[str, Any] = {"moderator": listed(moderator), "delay": delay, "over": over}
    found = agents.effects(
        data, correlation=correlation or "exchangeable", **how, **options.columns(table)
    )
    if json:
        return echo_json(
            {"effects": found.reset_index().to_dict("records"), "rows": found.attrs["rows"]}
        )
    basis = (
        "Each is weighted by its recorded probability."
        if found.attrs["randomised"]
        else "With no probabilities, actions are taken to be as good as random, given the state."
    )
    typer.echo(
        f"{table_text(found)}\n\n95% intervals, from {found.attrs['rows']:,} decisions. {basis}"
    )


def recommend(
    policy: PolicyFile,
    table: Annotated[Path, typer.Argument(help="A table with the policy's state columns.")],
    out: Annotated[
        Path | None, typer.Option(help="A .csv, .tsv, .parquet or .xlsx file. Else CSV is printed.")
    ] = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give each row of a table its recommended action, with its gain and Q-values."""
    from clustered_mdp.tables.write import escape_formulas

    how = {"decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
    result = agents.recommend(policy, table, out, overwrite=overwrite, **how)
    if out is None:
        typer.echo(escape_formulas(result).to_csv(index_label="row", lineterminator="\n"), nl=False)
    summary = f"{result['recommended'].count():,} of {len(result):,} rows have a recommendation."
    flags = result["flags"].str.split("; ").explode().value_counts().drop("", errors="ignore")
    lines = [summary, *(f"  {count:>9,}  {flag}" for flag, count in flags.items())]
    typer.echo("\n".join(lines + ([f"Wrote {out}"] if out else [])), err=out is None)


def _rule_and_data(text: str, data: Path, given: dict[str, Any]) -> tuple[str, "ClusteredDataset"]:
    """The variables that a rule names join the state."""
    from agents.inference.rules import Rule

    for name in Rule.parse(text).variables if given else ():
        role, column = ("lag", name[9:]) if name.startswith("previous ") else ("state", name)
        if name != "stage" or (given.get("horizon") != "study" and given.get("time")):
            given[role] = [*given.get(role, []), column]
    return text, _dataset(data, given)


@with_table
def evaluate(
    policy: Annotated[
        str,
        typer.Argument(
            help="A policy.json or its folder, or a rule: 'send if steps < 5000, else none'."
        ),
    ],
    data: Annotated[Path, typer.Argument(help="A table, or a dataset. A rule needs its columns.")],
    saved: toml.Saved = None,
    gamma: options.Gamma = None,
    over: options.Over = "clusters",
    cross_fit: Annotated[
        bool | None, typer.Option(help="By default, on if the policy was learned on these data.")
    ] = None,
    lasting: options.Lasting = None,
    json: options.Json = False,
    **table: Any,
) -> None:
    """Estimate the value of a policy or a rule, against the behaviour and each fixed action."""
    from agents.cli import terminal
    from agents.inference.evaluation import dataset_for

    given = options.columns(table)
    agent: Any
    if re.search(r"(?i)^always |\sif\s", policy) and (
        len(policy) > 200 or not Path(policy).exists()
    ):
        agent, dataset = _rule_and_data(policy, data, given)
    elif given.keys() <= set(options.SPELLING):
        dataset = dataset_for(agent := agents.load(policy), data, **given)
    else:
        agent, dataset = agents.load(policy), _dataset(data, given)
    warnings.filterwarnings("ignore", "The verdict is")  # it is printed
    found = agents.evaluate(agent, dataset, gamma, over=over, cross_fit=cross_fit, lasting=lasting)
    if json:
        return echo_json(terminal.evaluation_json(found) | {"transitions": len(dataset)})
    parts = [
        terminal.verdict_text(found.verdict, found.causes, found, dataset),
        dataset.summary(),
        terminal.wrapped(
            f"{found.lasting.message} {found.lasting.caution} {found.caution}".strip()
        ),
        terminal.evaluation_text(found, dataset),
    ]
    typer.echo("\n\n".join(filter(None, parts)))
