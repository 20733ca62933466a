"""The researcher's commands: collect, benchmark and plot."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import gymnasium as gym
import typer

import agents
import clustered_mdp
from agents import benchmark as studies
from agents.cli import options
from agents.cli.toml import was_given
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import atomic

if TYPE_CHECKING:
    import pandas as pd

MARK = "clustered-mdp benchmark"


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
        str | None, typer.Option(help="A saved policy, or the scenario's own. Else at random.")
    ] = None,
    epsilon: Annotated[float, typer.Option(help="The policy's chance of a random action.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 0,
    format: Annotated[
        str | None, typer.Option(help="npz, d3rlpy, csv, parquet or minari. Else --out's ending.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate an offline dataset."""
    from clustered_mdp.envs.base import USUAL_HORIZON

    sizes = {
        "cluster_size": cluster_size,
        "horizon": horizon if was_given(context, "horizon") else USUAL_HORIZON,
    }
    env = gym.make("ClusteredMDP-v0", scenario=scenario, psi=psi, persistence=persistence, **sizes)  # type: ignore[arg-type]
    named = policy is None or policy in env.unwrapped.scenario.behaviours  # type: ignore[attr-defined]
    behaviour = policy if named else agents.load(str(policy))
    data = clustered_mdp.collect(env, n_clusters, seed, policy=behaviour, epsilon=epsilon)
    data.save(out, format=format, overwrite=overwrite)
    typer.echo(f"{data.summary()}\nWrote {out}")


def _comparison(row: Any, name: str, digits: int) -> str:
    found, lower, upper = (row.get(name + part, float("nan")) for part in ("", "_lower", "_upper"))
    return (
        "" if found != found else f"{found:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
    )


def _print_results(results: "pd.DataFrame", baseline: str | None, metric: str) -> None:
    import pandas as pd

    from agents.benchmark.results import setting_columns, usable

    baseline = baseline or next((name for name in results["agent"] if name == "FQI"), None)
    table = studies.summarise(results, baseline, metric := usable(results, metric))
    for setting, rows in table.groupby(names := setting_columns(table), sort=False, dropna=False):
        shown = pd.DataFrame(
            {"seeds": row["seeds"], metric: f"{row['mean']:.4f}", "se": f"{row['se']:.4f}"}
            | {
                f"{name} {word} {baseline} (95%)": _comparison(row, name, digits)
                if row["agent"] != baseline
                else ""
                for name, word, digits in (("difference", "from", 4), ("ratio", "to", 2))
                if baseline
            }
            | {name: row[name] for name in ("failed", "unconverged") if table[name].any()}
            for row in rows.to_dict("records")
        ).set_axis(list(rows["agent"]))
        title = ", ".join(f"{name} = {value}" for name, value in zip(names, setting, strict=True))
        typer.echo(f"{title}\n{shown.to_string(col_space=8)}\n")
    if metric.startswith("regret") and results["against"].notna().any():
        typer.echo(
            f"Regret is against the {' and the '.join(results['against'].dropna().unique())}."
        )
    for (agent, error), count in results.value_counts(["agent", "error"]).head(20).items():
        typer.echo(f"FAILED: {agent}, in {count} cells: {error}")


def _is_ours(figure: Path) -> bool:
    """Our figures say so. Those of release 0.1 were drawn right after the results beside them."""
    start, results = figure.read_bytes()[:1000], figure.with_name("results.csv")
    stored = figure.with_name("cells.sqlite").exists() and results.exists()
    just_after = stored and 0 <= figure.stat().st_mtime - results.stat().st_mtime < 30
    return MARK.encode() in start or (just_after and b"Matplotlib" in start)


def _own_figure(folder: Path, name: str) -> Path:
    if (figure := folder / f"{name}.png").exists() and not _is_ours(figure):
        raise FileExistsError(
            f"{figure} is not a study's own figure, and would be lost. Move it, or choose another "
            "folder."
        )
    return figure


def _draw(figure: Any, path: Path, overwrite: bool) -> None:
    with atomic(path, overwrite) as draft:
        format = path.suffix[1:] or "png"
        marked: dict[str, Any] = {"metadata": {"Software": MARK}} if format == "png" else {}
        figure.savefig(draft, format=format, **marked)
    typer.echo(f"Wrote {path}")


@contextmanager
def _resumable() -> Iterator[None]:
    """Say, on Ctrl-C or a polite kill, that nothing finished is lost."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("\nStopped. Finished cells are kept: run the same command to resume.", err=True)
        raise typer.Exit(130) from None
    finally:
        signal.signal(signal.SIGTERM, before)


def _entrants(
    listed: Mapping[str, Any], only: list[str] | None, own: list[str] | None
) -> dict[str, Any]:
    added = {each.rpartition(":")[2]: {"agent": each} for each in own or []}
    added = {name + " (yours)" * (name in listed): entry for name, entry in added.items()}
    known = {**listed, **added}
    for name in set(chosen := options.listed(only) or list(listed)) - known.keys():
        raise unknown("agent in the study", name, known)
    return {name: known[name] for name in chosen} | added


def _suite(
    folder: Path,
    entrants: dict[str, Any],
    seeds: int | None,
    tasks: list[str],
    running: dict[str, Any],
) -> None:
    from clustered_mdp.tables.write import write_table

    figure, path = _own_figure(folder, "suite"), folder / "suite.csv"
    if path.exists() and b"suite_version" not in path.read_bytes()[:2000]:
        raise FileExistsError(f"{path} would be lost. Move it, or choose another folder.")
    with _resumable():
        table = studies.suite(
            folder, entrants, seeds=10 if seeds is None else seeds, tasks=tasks, **running
        )
    write_table(table.reset_index(), path, overwrite=True)
    shown = table.drop(columns="suite_version").rename_axis(None).T
    typer.echo(f"{shown.to_string(float_format='{:.2f}'.format)}\n\nWrote {path}")
    _draw(studies.plot_suite(table), figure, overwrite=True)


Baseline = Annotated[str | None, typer.Option(help="The agent to compare with. By default FQI.")]


def benchmark(
    study: Annotated[
        str, typer.Argument(help="A TOML file, or suite, demo, synthetic, ihs or ihs-released.")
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
        int | None, typer.Option(help="How many seeds, in place of the study's.")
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
) -> None:
    """Compare agents on identical data. Run it again to resume, or after adding seeds or agents."""
    folder = out or Path("runs", Path(study).stem)
    running: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "retry_failed": retry_failed,
    }
    if study == "suite" and not Path(study).is_file():
        from agents.benchmark.tasks import AGENTS

        return _suite(folder, _entrants(AGENTS, only, agent), seeds, options.listed(task), running)
    if task:
        raise InputError("Only the suite has tasks. Leave out --task.")
    plan = studies.Study.load(study)
    kept = _entrants(plan.agents, only, agent)
    if baseline and baseline not in kept:
        raise unknown("agent in the study", baseline, kept)
    plan = replace(plan, agents=kept, seeds=plan.seeds if seeds is None else seeds)
    figure = _own_figure(folder, metric)
    with _resumable():
        results = studies.run(plan, folder, **running)
    _print_results(results, baseline, metric)
    typer.echo(f"Wrote {folder / 'results.csv'}")
    _draw(studies.plot(results, metric, log=log), figure, overwrite=True)


def plot(
    results: Annotated[Path, typer.Argument(help="A study's folder, or its results.csv.")],
    out: Annotated[
        Path | None, typer.Option(help="A .png, .pdf or .svg file. Else the folder's own figure.")
    ] = None,
    baseline: Baseline = None,
    metric: options.Metric = "regret",
    log: options.Log = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Show a study's table and redraw its figure, from saved results."""
    table = studies.load_results(results)
    _print_results(table, baseline, metric)
    folder = results if results.is_dir() else results.parent
    figure = out or folder / f"{metric}.png"
    _draw(
        studies.plot(table, metric, log=log),
        figure,
        overwrite or (not out and figure.exists() and _is_ours(figure)),
    )
