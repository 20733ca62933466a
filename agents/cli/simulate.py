"""The researcher's commands: collect, benchmark and plot."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer

import agents
import clustered_mdp
from agents import benchmark as studies
from agents.cli import options, study_output
from agents.cli.options import was_given
from agents.protocol.options import listed
from clustered_mdp.common.checks import refuse_unknown
from clustered_mdp.common.exceptions import InputError

# The shell's status for a command that Ctrl-C stopped.
INTERRUPTED_STATUS = 130
# The version of the suite that each name runs. The plain name keeps the meaning that it has had.
SUITES = {"suite": "1", "suite-2": "2", "suite-3": "3", "suite-2-quick": "2-quick"}
STUDY_HELP = (
    f"A TOML file, an earlier run's folder, or {', '.join(SUITES)}, demo, online, synthetic, "
    "ihs or ihs-released."
)

Baseline = Annotated[str | None, typer.Option(help="The agent to compare with. By default FQI.")]
Separate = Annotated[bool, typer.Option("--separate", help="Draw coinciding curves apart too.")]
Size = Annotated[tuple[float, float] | None, typer.Option(help="The figure's inches: 6.5 3.")]
Title = Annotated[str | None, typer.Option(help='The figure\'s title, or "" for none.')]


def collect(
    context: typer.Context,
    out: Annotated[
        Path, typer.Option(help="A .npz, .h5, .csv or .parquet file, or a Minari folder.")
    ],
    scenario: Annotated[
        str, typer.Option(help="A built-in name, a saved scenario or a Gymnasium id.")
    ] = "synthetic",
    n_clusters: Annotated[int, typer.Option(help="How many clusters.")] = 5,
    cluster_size: Annotated[int, typer.Option(help="Subjects in each.")] = 5,
    horizon: Annotated[int, typer.Option(help="Steps for each subject.")] = 5,
    psi: Annotated[
        float | None, typer.Option(help="Multiplies the shared fraction of noise.")
    ] = None,
    persistence: Annotated[float | None, typer.Option(help="Of shared effects over time.")] = None,
    policy: Annotated[
        str | None, typer.Option(help="A saved policy, or a name such as medium. Else at random.")
    ] = None,
    epsilon: Annotated[float, typer.Option(help="The policy's chance of a random action.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 0,
    format: Annotated[
        str | None, typer.Option(help="npz, d3rlpy, csv, parquet or minari. Else --out's ending.")
    ] = None,
    overwrite: options.Overwrite = False,
    dose: Annotated[bool, typer.Option("--dose", help=options.DOSE_HELP)] = False,
) -> None:
    """Simulate an offline dataset."""
    from clustered_mdp.behaviours import NAMES
    from clustered_mdp.envs.base import USUAL_HORIZON, scenario_of

    if not was_given(context, "horizon"):
        horizon = USUAL_HORIZON  # This lets a scenario's own horizon take its place.
    env = gym.make(
        "ClusteredMDP-v0",
        scenario=scenario,
        psi=psi,
        persistence=persistence,
        dose=dose or None,  # An option that is None stays out of the dataset's origin.
        cluster_size=cluster_size,
        horizon=horizon,
    )
    behaviour: Any = policy
    is_a_rung = policy in NAMES and not Path(policy).exists()
    if policy is not None and policy not in scenario_of(env).behaviours and not is_a_rung:
        behaviour = agents.load(policy)
    data = clustered_mdp.collect(env, n_clusters, seed, policy=behaviour, epsilon=epsilon)
    data.save(out, format=format, overwrite=overwrite)
    typer.echo(f"{data.summary()}\nWrote {out}")


@contextmanager
def resumable() -> Iterator[None]:
    """Say, on Ctrl-C or a polite kill, that nothing finished is lost."""
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("\nStopped. Finished cells are kept: run the same command to resume.", err=True)
        raise typer.Exit(INTERRUPTED_STATUS) from None
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _choose_agents(
    in_study: Mapping[str, Any], only: list[str] | None, references: list[str] | None
) -> dict[str, Any]:
    """Return the study's agents that `--only` keeps, and those that `--agent` adds."""
    added = {}
    for reference in references or []:
        label = reference.rpartition(":")[2]
        if label in in_study:
            label += " (yours)"
        added[label] = {"agent": reference}

    known = {**in_study, **added}
    kept = listed(only) or list(in_study)
    refuse_unknown("agent in the study", kept, known)
    return {label: known[label] for label in kept} | added


def _run_suite(
    folder: Path, entrants: dict[str, Any], look: dict[str, Any], **settings: Any
) -> None:
    """Run the suite with the given `settings` of `suite`, and write its table and figure."""
    figure_path = folder / "suite.png"
    table_path = folder / "suite.csv"
    study_output.refuse_others_figure(figure_path)
    study_output.refuse_others_suite_table(table_path)
    with resumable():
        table = studies.suite(folder, entrants, **settings)
    study_output.save_and_print_suite(table, table_path)
    study_output.save_figure(studies.plot_suite(table, **look), figure_path, overwrite=True)


def benchmark(
    study: Annotated[
        str,
        typer.Argument(help=STUDY_HELP),
    ] = "demo",
    out: Annotated[
        Path | None, typer.Option(help="The results' folder. By default runs/STUDY.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(help="Run only these of its agents.")] = None,
    agent: Annotated[
        list[str] | None, typer.Option(help="Add an agent of your own, as module:factory.")
    ] = None,
    task: Annotated[list[str] | None, typer.Option(help="Run only these of the suite's.")] = None,
    seeds: Annotated[
        int | None, typer.Option(help="How many seeds, in place of the benchmark's.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Local processes. By default one per core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Rerun failed cells.")
    ] = False,
    baseline: Baseline = None,
    metric: options.Metric = "regret",
    log: options.Log = False,
    save_policies: Annotated[
        bool, typer.Option("--save-policies", help="Keep our agents' fitted policies.")
    ] = False,
    separate: Separate = False,
    size: Size = None,
    title: Title = None,
) -> None:
    """Compare agents on identical data. Run it again to resume, or after adding seeds or agents."""
    folder = out or Path("runs", Path(study).stem)
    running: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "retry_failed": retry_failed,
        "save_policies": save_policies,
    }
    look = study_output.checked_look(size, title)
    seeds_if_given: dict[str, Any] = {} if seeds is None else {"seeds": seeds}
    if study in SUITES and not Path(study).is_file():
        from agents.benchmark.versions import find_version

        version = find_version(SUITES[study])
        entrants = _choose_agents(version.agents, only, agent)
        tasks = listed(task)
        _run_suite(
            folder, entrants, look, version=version.name, tasks=tasks, **seeds_if_given, **running
        )
        if study == "suite":
            typer.echo("This was version 1 of the suite. For the latest, run suite-3.", err=True)
        return
    if task:
        raise InputError("Only the suite has tasks. Leave out --task.")

    from agents.benchmark.results import METRICS
    from agents.benchmark.study import sets_any
    from agents.benchmark.tuning import on_no_seeds

    refuse_unknown("metric", [metric], METRICS)  # Now, and not after a long run.
    as_written = studies.Study.load(study)
    entrants = _choose_agents(as_written.agents, only, agent)
    if baseline:
        refuse_unknown("agent in the study", [baseline], entrants)
    # An agent that is left out stays on no seeds, since a swept setting may be its own.
    left_out = {
        label: on_no_seeds(entry)
        for label, entry in as_written.agents.items()
        if label not in entrants and sets_any(as_written, label)
    }
    as_asked = replace(as_written, agents=entrants | left_out, **seeds_if_given)
    figure_path = folder / f"{metric}.png"
    study_output.refuse_others_figure(figure_path)

    with resumable():
        results = studies.run(as_asked, folder, **running)
    study_output.print_results(results, baseline, metric)
    typer.echo(f"Wrote {folder / 'results.csv'}")
    study_output.save_tables_beside(results, metric, folder)
    figure = studies.plot(results, metric, log=log, separate=separate, **look)
    study_output.save_figure(figure, figure_path, overwrite=True)


def plot(
    results: Annotated[Path, typer.Argument(help="A benchmark's folder, or its results.csv.")],
    out: Annotated[
        Path | None, typer.Option(help="A .png, .pdf or .svg figure, or a .md or .tex table.")
    ] = None,
    baseline: Baseline = None,
    metric: options.Metric = "regret",
    log: options.Log = False,
    overwrite: options.Overwrite = False,
    separate: Separate = False,
    size: Size = None,
    title: Title = None,
) -> None:
    """Show a benchmark's table and redraw its figure, from saved results."""
    table = studies.load_results(results)
    study_output.print_results(table, baseline, metric)
    if out is not None and out.suffix.lower() in study_output.TABLE_FORMATS:
        study_output.save_tables(table, metric, out, overwrite)
        return
    if out is None:
        folder = results if results.is_dir() else results.parent
        out = folder / f"{metric}.png"
        overwrite = overwrite or study_output.is_our_figure(out)
    figure = studies.plot(table, metric, log=log, separate=separate, size=size, title=title)
    study_output.save_figure(figure, out, overwrite)
