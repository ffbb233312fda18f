"""Solving games with continuous states: on a grid or by particle networks, judged by attack."""
