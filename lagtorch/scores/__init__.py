"""How good an estimate is.

`scorer.Scorer` follows one run and gives all its scores. Those of the velocity on a grid come from `fields`, and those
in the filter's own coefficients from `information`. `finite` makes both fair to an ensemble.
"""
