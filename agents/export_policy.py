"""Export a solved policy with ``torch.export``, and play it in a process without this library."""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import mfl_games as mg

# All that the other side needs is torch and the file.
PLAYER = """
import sys
import torch

policy = torch.export.load(sys.argv[1]).module()
angle, speed = torch.tensor([0.3, -0.2, 0.1]), torch.zeros(3)
actions, probabilities = policy(torch.stack([angle, speed], 1))  # [n, k, d] and [n, k]
drawn = torch.multinomial(probabilities, 1)[:, 0]  # the policy is mixed, so draw; do not average
print("Torques:", actions[torch.arange(3), drawn, 0].tolist())
assert "mfl_games" not in sys.modules
print("Played without mfl_games.")
"""

solution = mg.solve(mg.make_game("pendulum"))
print(solution)
program = torch.export.export(
    solution.minimizer.to_torch(),
    (torch.zeros(2, 2),),  # any batch of states, as an example
    dynamic_shapes=[{0: torch.export.Dim("batch", max=2**30)}],
)
with tempfile.TemporaryDirectory() as folder:
    torch.export.save(program, path := Path(folder, "controller.pt2"))
    subprocess.run([sys.executable, "-c", PLAYER, path], check=True)
