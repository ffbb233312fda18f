"""The library's advice, put as a command's user can follow it."""

import ast
import re
import shlex

_QUOTED = r"'(?:[^'\\]|\\.)*'" r'|"(?:[^"\\]|\\.)*"'
_WORD = r"(?<![^ ])(?<!-p )"  # after a space, so that no repr, path or parameter is touched
_OPTIONS = {
    rf"{_WORD}(score|device|discount|temperature)='?([\w.]*\w)'?": r"--\1 \2",
    rf"{_WORD}columns=(?= )": "--column",
    rf"{_WORD}checkpoint=": "--checkpoint",
    rf"{_WORD}start=solution\b": "--start and the file that --out saved",
    r"\bmg\.evaluate can": "mfl-games evaluate can",
    r"\bmg\.Auto\(particles=(\d+)\)": r"--particles \1",
    r"\bmg\.AG\(particles=(\d+)\)": r"--solver ag --particles \1",
    r"\bmg\.ExactQ\(\)": "--q exact",
    **{rf"\bmg\.{name}\(\)": f"--solver {name.lower()}" for name in ("Auto", "AG", "ABR", "Grid")},
}
_ARGUMENT = re.compile(rf"{_WORD}([a-z_]+)=(?=[ ,.]|$)")
_ONLY_PYTHON = re.compile(r"[ =](mg\.[A-Za-z]|game\.with_|pettingzoo\.utils|Dataset\.load)")
_IN_A_FILE = (
    "What has no option here is done in Python: build the game, mg.Simulator or policy in a file, "
    "and name it as file.py:name; or call the library."
)


def for_a_command(text: str) -> str:
    text = re.sub(rf"columns=(\{{(?:{_QUOTED}): '[\w,]+'\}})", _as_option, text)
    for pattern, option in _OPTIONS.items():
        text = re.sub(pattern, option, text)
    text, arguments = _ARGUMENT.subn(r"the argument \1", text)
    return f"{text} {_IN_A_FILE}" if arguments or _ONLY_PYTHON.search(text) else text


def _as_option(columns: re.Match[str]) -> str:
    ((name, meaning),) = ast.literal_eval(columns[1]).items()
    return f"--column {shlex.quote(f'{name}={meaning}')}"
