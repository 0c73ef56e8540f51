"""The search for the maximum. `routes.solve` is the way in."""
