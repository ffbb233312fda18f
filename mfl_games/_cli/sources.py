"""From words on the command line to games, priors and policies."""

import ast
import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import inspect
import os
import re
import shlex
import sys
import traceback
from typing import Any

import gymnasium
import pettingzoo
import pettingzoo.utils
from pettingzoo.env_registry.exceptions import FailedToImport
from pettingzoo.env_registry.registration import aec_registry, parallel_registry

import mfl_games as mg
from mfl_games._cli.output import users_frames
from mfl_games._games.catalog import SUMMARIES, hint
from mfl_games._games.priors import Prior
from mfl_games._learning.logs import spreadsheet
from mfl_games._learning.stepping import require_solvable
from mfl_games._paths import existing

_PRIORS = (
    "box:LOW:HIGH (such as box:-1:1 or box:0,0:1,2), gaussian:DIM[:MEAN:STD], simplex:DIM or "
    "discrete:N"
)


def _module(place: str) -> Any:
    if not place.endswith(".py"):
        sys.path.insert(0, os.getcwd())
        return importlib.import_module(place)
    sys.path.insert(0, os.path.dirname(os.path.abspath(place)))
    spec = importlib.util.spec_from_file_location("mfl_games_user_file", place)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)  # dataclasses look here
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[spec.name]  # so that workers get its functions by value
    return module


def named_object(reference: str) -> Any:
    """``file.py:name`` or ``module:name``."""
    place, _, name = reference.rpartition(":")
    place = existing(place) if place.endswith(".py") else place
    try:
        module = _module(place)
    except Exception as error:
        lines = [
            f.lineno
            for f in traceback.extract_tb(error.__traceback__)
            if f.filename.endswith(place)
        ]
        where = f"{place}, line {lines[-1]}" if lines else place
        raise ValueError(f"Could not load {where}: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        names = [key for key in vars(module) if not key.startswith("_")]
        raise ValueError(f"{place} defines no {name!r}. {hint(name, names)}".strip())
    return getattr(module, name)


def _parameters(pairs: list[str] | None) -> dict[str, Any]:
    parameters = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"A parameter is written name=value, as in -p dim=8; got {pair!r}.")
        try:
            parameters[key] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            parameters[key] = {"true": True, "false": False}.get(text.lower(), text)
    return parameters


def _meanings(pairs: list[str] | None) -> dict[str, str]:
    meanings = {}
    for pair in pairs or ():
        name, equals, meaning = pair.rpartition("=")
        if not equals:
            raise ValueError(f"Write --column name=meaning, as in payoff=reward; got {pair!r}.")
        meanings[name] = meaning
    return meanings


def prior(text: str) -> Prior:
    kind, *parts = text.lower().split(":")
    try:
        numbers = [[float(entry) for entry in part.split(",")] for part in parts]
        size = int(parts[0]) if kind != "box" else 0
    except (ValueError, IndexError):
        numbers, size = [], 0
    if kind == "box" and len(numbers) == 2:
        return mg.Box(*numbers)
    if kind == "gaussian" and len(numbers) in (1, 3):
        return mg.Gaussian(size, *numbers[1:])
    if kind in ("simplex", "discrete") and len(numbers) == 1:
        return mg.Simplex(size) if kind == "simplex" else mg.Discrete(size)
    raise ValueError(f"{text!r} is not a prior. Write {_PRIORS}.")


def _registered(name: str) -> tuple[Any, str] | None:
    """The kind and the id of a PettingZoo environment, such as tictactoe_v3 or mpe/simple-v3."""
    wanted = re.sub(r"_(v\d+)$", r"-\1", name)
    for attempt in range(2):
        for kind, registry in (("parallel", parallel_registry), ("aec", aec_registry)):
            for full in sorted(registry, reverse=True):  # the latest version first
                short = full.rpartition("/")[2]
                if wanted in (full, short, full.rpartition("-")[0], short.rpartition("-")[0]):
                    return kind, full
        if not attempt and importlib.util.find_spec("mpe2"):
            importlib.import_module("mpe2")  # which registers its environments
    return None


def _names_an_object(source: str) -> bool:
    """As file.py:name and package.module:name do, and a Windows path does not."""
    place, _, name = source.rpartition(":")
    dotted = all(part.isidentifier() for part in place.split("."))
    return name.isidentifier() and (dotted or place.endswith(".py"))


def _names_a_module(source: str) -> bool:
    """As mpe2.simple_tag_v3 does."""
    return bool(re.fullmatch(r"[\w.]+\.\w+_v\d+", source)) and not os.path.exists(source)


def _is_a_path(source: str) -> bool:
    """No game's or environment's name has a suffix or a drive."""
    if source.startswith("openspiel:") or source in SUMMARIES:
        return False
    if _names_an_object(source) or _names_a_module(source):
        return False
    return bool(re.search(r"\.\w+$|[\\:]|^[./~]", source)) or os.path.isfile(source)


def _builder(source: str) -> Any:
    """A game or an environment, or a function of keywords that makes one."""
    if source.endswith(".py"):
        raise ValueError(f"Name the game in the file too, as in {source}:game.")
    if source.lower().endswith((".nfg", ".efg")):  # the second is refused, with what to do
        return mg.Game.load(source)
    if source.startswith("openspiel:"):
        return functools.partial(mg.Game.from_openspiel, source.partition(":")[2])
    if _names_an_object(source):
        found = named_object(source)
        if inspect.ismodule(found):
            raise ValueError(f"{source} is a module. Name a function, as in {found.__name__}:env.")
        return found
    if _names_a_module(source):
        raise ValueError(f"{source} looks like a module. Name a function, as in {source}:env.")
    if _is_a_path(source):
        raise ValueError(
            f"{existing(source)} is no game. A game's file ends in .nfg, and a log is for solve."
        )
    return _builder_by_name(source)


def _builder_by_name(source: str) -> Any:
    """The function that makes a registered environment or a built-in game."""
    if source in gymnasium.registry:
        return functools.partial(gymnasium.make, source)  # which is told to lack a second side
    if source not in SUMMARIES and (found := _registered(source)):
        return functools.partial(pettingzoo.make, *found)
    if "/" in source or re.search(r"[-_]v\d+$", source):
        names = [*aec_registry, *(n.rpartition("/")[2].replace("-", "_") for n in aec_registry)]
        raise ValueError(
            f"PettingZoo has no environment {source!r}. {hint(source, names)}Install its "
            "package, or name the function that makes it, as in package.module:env."
        )
    return functools.partial(mg.make_game, source)


def _is_another_librarys(error: Exception) -> bool:
    """It was raised by way of no game of ours, and no file of the user's."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    ours = os.path.dirname(mg.__file__)
    return not users_frames(frames) and not any(f.filename.startswith(ours) for f in frames)


def _built(source: str, pairs: list[str] | None, drawn: bool = False) -> Any:
    parameters, found = _parameters(pairs), _builder(source)
    if parameters and not callable(found):
        raise ValueError(f"{source} takes no parameters, since it is not a function.")
    if not callable(found):
        return found
    try:
        built = found(**parameters)
        if parameters and hasattr(built, "possible_agents"):
            built.reset(seed=0)  # where many first use their parameters
    except FailedToImport as error:
        raise ValueError(f"{error} The cause: {error.__cause__}.") from error
    except Exception as error:
        if not parameters or not _is_another_librarys(error):
            raise
        raise ValueError(
            f"{source} refuses the parameters {parameters} ({type(error).__name__}: {error}). Its "
            "own documentation lists those that it takes."
        ) from error
    if drawn and hasattr(built, "possible_agents") and "render_mode" not in parameters:
        modes = getattr(built, "metadata", {}).get("render_modes", ())
        with contextlib.suppress(TypeError):  # it has no such parameter
            return found(**parameters, render_mode="rgb_array") if "rgb_array" in modes else built
    return built


def _with_discount(
    source: str, pairs: list[str] | None, discount: float | None
) -> tuple[list[str] | None, float | None]:
    """For an OpenSpiel game, --discount is a parameter of the reader."""
    if source.startswith("openspiel:") and discount is not None:
        return [*(pairs or ()), f"discount={discount!r}"], None
    return pairs, discount


def judged(source: str, pairs: list[str] | None, drawn: bool = False, **options: Any) -> Any:
    """A game or a simulator. ``options`` are the simulator's, where they are not None."""
    pairs, options["discount"] = _with_discount(source, pairs, options.get("discount"))
    found = _built(source, pairs, drawn)
    options = {name: option for name, option in options.items() if option is not None}
    if isinstance(found, mg.Game | mg.ContinuousGame):
        if options:
            raise ValueError(
                "--discount, --maximizing, --score and --steps are for environments. Set a "
                "built-in game's parameters with -p, as in -p discount=0.95."
            )
        return found
    env = found.env if isinstance(found, mg.Simulator) else found
    agents = {str(agent): agent for agent in getattr(env, "possible_agents", ())}
    if "maximizer" in options:
        options["maximizer"] = [agents.get(name, name) for name in options["maximizer"]]
    if isinstance(found, mg.Simulator):
        return dataclasses.replace(found, **options)
    if len(agents) > 2 and "maximizer" not in options:
        role = [name for name in agents if name.split("_")[0] == [*agents][-1].split("_")[0]]
        example = " ".join(f"--maximizing {shlex.quote(name)}" for name in role[-len(agents) + 1 :])
        raise ValueError(f"The agents are {[*agents]}. Name those of one side, as in {example}")
    return mg.Simulator(env, **options)


def problem(
    source: str,
    pairs: list[str] | None,
    discount: float | None,
    seats: tuple[str | None, str | None],
    steps: int | None,
    score: str | None,
    columns: list[str] | None,
) -> Any:
    """``seats`` are priors for a log; for an environment, the second may name the maximizer."""
    minimizer, maximizer = seats
    if _is_a_path(source) and not source.lower().endswith((".nfg", ".efg", ".py")):
        spreadsheet.require_readable(existing(source))
        if discount is None or minimizer is None or maximizer is None or pairs or steps or score:
            raise ValueError(
                "A log takes --discount, --minimizer and --maximizer, and no -p, --steps or "
                f"--score. Priors are {_PRIORS}."
            )
        priors = prior(minimizer), prior(maximizer)
        return mg.Dataset.load(source, discount, *priors, columns=_meanings(columns))
    if columns:
        raise ValueError(f"--column is for a log, and {source} is none.")
    pairs, discount = _with_discount(source, pairs, discount)
    found = _built(source, pairs)
    options = {"discount": discount, "steps": steps, "score": score, "maximizer": maximizer}
    given: dict[str, Any] = {name: option for name, option in options.items() if option is not None}
    if hasattr(found, "possible_agents"):
        if hasattr(found, "agent_iter") and getattr(found, "metadata", {}).get("is_parallelizable"):
            found = pettingzoo.utils.aec_to_parallel(found)
        require_solvable(found)  # before any option is asked for
        if discount is None or minimizer is not None:
            raise ValueError(
                "An environment takes --discount, and optionally --steps and --maximizer AGENT."
            )
        return mg.Simulator(found, **given)
    if isinstance(found, mg.Simulator) and minimizer is None:
        return dataclasses.replace(found, **given)
    if given or minimizer is not None:
        raise ValueError(
            "--discount, --minimizer, --maximizer, --score and --steps are for logs and "
            "environments. Set a built-in game's parameters with -p, as in -p discount=0.95."
        )
    return found


def _is_safetensors(source: str) -> bool:
    with open(existing(source), "rb") as file:
        return file.read(9)[8:] == b"{"


def policy(source: str, played: Any) -> Any:
    if source in ("prior", "uniform") and not (source == "uniform" and os.path.exists(source)):
        return None
    if source.endswith(".zip"):
        from mfl_games._policies.sb3_files import load_model

        return load_model(existing(source))
    if source.endswith((".pt", ".pth", ".pkl", ".onnx")) and not _is_safetensors(source):
        raise ValueError(
            f"{source} does not say how its network acts. Write a function of the observation "
            "that calls it, and name that as file.py:policy."
        )
    if source.endswith(".py"):
        raise ValueError(f"Name the policy in the file too, as in {source}:policy.")
    if _names_an_object(source) and not os.path.exists(os.path.expanduser(source)):
        return named_object(source)
    return mg.load(source, None if isinstance(played, mg.Simulator) else played)
