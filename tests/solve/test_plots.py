import numpy as np
import pytest

import mfl_games as mg


def panels(figure):
    return [axes for axes in figure.axes if "state " in axes.get_title()]


def test_a_density_sits_where_the_policy_plays(polynomial_solution):
    outline = panels(polynomial_solution.plot())[0].collections[0].get_paths()[0].vertices
    assert (
        abs(
            outline[outline[:, 1].argmax(), 0]
            - polynomial_solution.minimizer.sample(0, 2000).mean()
        )
        < 0.04
    )


def test_a_notebook_gets_a_picture(polynomial_solution):
    assert polynomial_solution.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_heat_map_is_not_transposed():
    box = mg.Box([0, 0], [1, 1])
    solution = mg.solve(
        mg.Game.one_shot(lambda x, y: x[..., 1] - x[..., 0], box, box), temperature=0.04
    )
    image = panels(solution.plot())[0].images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert row < 10 < 110 < column


@pytest.mark.parametrize("temperature", [None, 0])
@pytest.mark.parametrize(
    ("name", "parameters", "shown"),
    [
        ("blotto", {"lead": 1}, 3),
        ("random", {"states": 1, "dim": 4}, 1),
        ("random", {"states": 9}, 6),
        ("penalty", {"goals": 1}, 2),
    ],
)
def test_every_kind_of_space_is_drawn(tmp_path, name, parameters, shown, temperature):
    solution = mg.solve(mg.make_game(name, **parameters), temperature=temperature, tol=1.0)
    assert len(panels(solution.plot(tmp_path / "picture.png"))) == 2 * shown
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
