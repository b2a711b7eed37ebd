"""4D-Var: the most likely path of the flow through a window of fixes, found by its adjoint."""
