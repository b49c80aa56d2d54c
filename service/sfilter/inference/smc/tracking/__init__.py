"""Following parameters that drift: the sampler's step, with a transition and a move of its own.

Moves against the whole history do not apply to a parameter that has moved since. So this filter
keeps no history, and its work and memory never grow. Each cluster is renewed by Liu-West smoothing,
as in the paper, and a second population stands for the chance that a parameter has just jumped.

Below its parameters, a particle has one more coordinate: the number of the row before which it
last jumped, or `NEVER`.
"""
