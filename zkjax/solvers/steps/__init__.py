"""How a search moves: the loop that all solvers share, and the step that each proposes."""
