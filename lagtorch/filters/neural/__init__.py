"""The filter `neural`: one state, stepped by the equations and corrected by a trained network."""
