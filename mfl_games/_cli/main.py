"""The commands of ``mfl-games``."""

import inspect
import math
import time
import warnings
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import mfl_games as mg
from mfl_games._cli import judging_commands, output
from mfl_games._cli.options import (
    Json,
    MaxSeconds,
    Parameters,
    Saved,
    ScoreOption,
    Seed,
    check_outputs,
)
from mfl_games._cli.wording import for_a_command
from mfl_games._clock import until
from mfl_games._games.catalog import SUMMARIES, builder

_GRACE = 0.7  # seconds

# Help is plain text: Rich's markup would turn the :-1: of box:-1:1 into an emoji.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        output.say(f"mfl-games {mg.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Equilibria of two-player zero-sum games with continuous actions.

    Exits with 0 on success, 2 on bad input, and 3 if a solve did not converge.
    """


@app.command("list")
def list_games(
    game: Annotated[str | None, Argument(help="Describe this game in full.")] = None,
    json: Json = False,
) -> None:
    """List the built-in games."""
    with output.working():
        texts = SUMMARIES if game is None else {game: inspect.getdoc(builder(game)) or ""}
    if json:
        output.as_json(None, (), **texts)
    else:
        output.say("\n".join(text if game else f"{name:11}{text}" for name, text in texts.items()))


@app.command()
def solve(
    game: Annotated[
        str,
        Argument(
            help="A built-in game, openspiel:NAME, a .nfg file, a log, file.py:name or module:name."
        ),
    ],
    param: Parameters = None,
    temperature: Annotated[
        list[float] | None,
        Option(help="Twice for one each. Default: 0, the plain game, where actions are bounded."),
    ] = None,
    tol: Annotated[
        float | None,
        Option(
            help="The gap to reach. Default: 0.1% of the returns of sensible play; with continuous "
            "states, about 3% of the range of the values in play."
        ),
    ] = None,
    solver: Annotated[
        Literal["auto", "ag", "abr", "da", "grid"] | None,
        Option(case_sensitive=False, help="Default: auto, the best method for the problem."),
    ] = None,
    published: Annotated[
        bool, Option("--published", help="The paper's exact algorithm and settings.")
    ] = False,
    particles: Annotated[int | None, Option(help="For each player and state.")] = None,
    moves: Annotated[
        int | None, Option(help="Langevin moves in a sweep of ag or abr; may be 0.")
    ] = None,
    redraw: Annotated[
        bool | None,
        Option(help="With --no-redraw, the particles that ag or abr moved are the policy."),
    ] = None,
    speed: Annotated[float | None, Option(help="The paper's beta, for abr.")] = None,
    q: Annotated[
        Literal["exact", "neural"] | None,
        Option(case_sensitive=False, help="Default: exact where the model is known."),
    ] = None,
    seed: Seed = 0,
    n_jobs: Annotated[int, Option(help="Worker processes to shard the states over.")] = 1,
    device: str = "cpu",
    max_seconds: MaxSeconds = None,
    start: Annotated[str | None, Option(help="A saved solution to go on from.")] = None,
    checkpoint: Annotated[
        str | None, Option(help="Save progress here, and resume from it.")
    ] = None,
    out: Annotated[str | None, Option(help="Save the solution here.")] = None,
    discount: Annotated[float | None, Option(help="Of a log or an environment.")] = None,
    minimizer: Annotated[
        str | None, Option(help="A log's prior: box:-1:1, gaussian:2, simplex:3.")
    ] = None,
    maximizer: Annotated[
        str | None, Option(help="A log's prior, or an environment's maximizing agent.")
    ] = None,
    steps: Annotated[int | None, Option(help="The budget of an environment's steps.")] = None,
    score: ScoreOption = None,
    column: Annotated[
        list[str] | None, Option(help="What a log's column means: name=meaning.")
    ] = None,
    json: Json = False,
) -> None:
    """Find an equilibrium, and say how close it is."""
    with output.working():
        check_outputs([out], [game])
        check_outputs([checkpoint], [game])
        chosen = _solver(
            solver, published, particles=particles, moves=moves, redraw=redraw, speed=speed
        )
        from mfl_games._cli import sources

        problem = sources.problem(
            game, param, discount, (minimizer, maximizer), steps, score, column
        )
        levels = temperature or []
        with output.progress_bar(output.sweep_progress) as callback:
            solution = mg.solve(
                problem,
                temperature=levels[0] if len(levels) == 1 else temperature or None,
                solver=chosen,
                q=None if q is None else {"exact": mg.ExactQ, "neural": mg.NeuralQ}[q](),
                tol=tol,
                seed=seed,
                n_jobs=n_jobs,
                device=device,
                start=start,
                max_seconds=max_seconds,
                callback=callback,
                checkpoint=checkpoint,
            )
        solution = _measured(solution, max_seconds)
    _show(solution, json)  # first, so that a file that cannot be written does not cost the figures
    if out is not None:
        with output.working():
            solution.save(out)
    raise typer.Exit(0 if solution.converged else output.NOT_CONVERGED)


def _solver(name: str | None, published: bool, **flags: Any) -> Any:
    """Without a name: the first of auto, ag and abr that takes all the flags that were given."""
    given = {flag: value for flag, value in flags.items() if value is not None}
    kinds = {"auto": mg.Auto, "ag": mg.AG, "abr": mg.ABR, "da": mg.DA, "grid": mg.Grid}
    for candidate in [name] if name else ["auto", "ag", "abr"]:
        build = getattr(kinds[candidate], "published", None) if published else kinds[candidate]
        taken = inspect.signature(build).parameters if build else {}
        refused = [f"--{flag}" for flag in given if flag not in taken] if build else ["--published"]
        if build and not refused:
            return build(**given)
    which = f"--solver {candidate}{' --published' * (published and build is not None)}"
    raise ValueError(f"{' and '.join(refused)} cannot be used with {which}. Leave one out.")


def _measured(solution: "mg.Solution", max_seconds: float | None) -> "mg.Solution":
    """With its exploitability, unless that would outlast the time that was given."""
    with until(time.time() + (math.inf if max_seconds is None else _GRACE)):
        try:
            solution.deferred.get()
        except Exception as error:  # the solve must not be lost because this one figure fails
            warnings.warn(f"The exploitability is left out: {error!r} was raised.", stacklevel=2)
    return solution.unmeasured()


def _show(solution: "mg.Solution", json: bool) -> None:
    names, seconds = ["value", "error", "gap", "exploitability"], solution.history[-1].seconds
    if json:
        more = ("converged", "tol", "temperature", "regression_error", "estimated", "unvisited")
        last = ("uncertainty", "rows_to_halve", "method")
        output.as_json(solution, [*names, *more, *last], seconds=seconds)
        return
    if solution.regression_error is not None:
        names.append("regression_error")
    if hasattr(solution, "value_at"):  # its states have no numbers
        output.summary_table(solution, names)
    else:
        output.state_table(solution, names)
    output.say(
        f"{'Converged' if solution.converged else 'Not converged'} after {seconds:.1f} s, at tol "
        f"{solution.tol:.3g}. Method: {solution.method}."
    )
    for line in solution.remarks():
        output.say(for_a_command(line))


app.command()(judging_commands.evaluate)
app.command()(judging_commands.exploit)
app.command()(judging_commands.play)


@app.command()
def plot(
    solution: Saved,
    out: Annotated[str, Option(help="The picture to write: .png, .svg or .pdf.")] = "solution.png",
    state: Annotated[
        list[int] | None, Option(help="A state, or a state axis, to draw; may be repeated.")
    ] = None,
) -> None:
    """Draw a solution's policies, values and gap."""
    with output.working():
        check_outputs([out], [solution])
        mg.load(solution).plot(out, states=state or None)
    output.say(f"Wrote {out}.")


@app.command()
def export(
    solution: Saved,
    values: Annotated[
        str | None, Option(help="A CSV file for each state's value, error and gap.")
    ] = None,
    particles: Annotated[
        str | None, Option(help="A CSV file for both policies' particles.")
    ] = None,
) -> None:
    """Write a solution's values or particles as CSV."""
    with output.working():
        if values is None and particles is None:
            raise ValueError("Name a file to write with --values, --particles or both.")
        check_outputs([values, particles], [solution])
        from mfl_games._cli.export import write_particles, write_values

        loaded = mg.load(solution)
        for write, path in ((write_values, values), (write_particles, particles)):
            if path is not None:
                write(loaded, path)
    for line in loaded.remarks():
        output.say(for_a_command(line))


def main() -> None:
    output.escape_what_cannot_be_shown()
    app(prog_name="mfl-games")
