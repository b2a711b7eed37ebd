r"""A background current and the wind, as layers around the learned flow.

A step's velocity is $w B + c W + f$ and noise, with all velocities as complex numbers. The background $B$ has the real
weight $w$, the wind $W$ has the complex windage $c$, and the bands $f$ are learned from what is left. `inputs` brings
$B$ and $W$ into the plane, `weights` learns $w$ and $c$, and `field` is the estimate of the current $w B + f$.
"""
