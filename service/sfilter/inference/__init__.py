"""Sequential Monte Carlo over hypotheses: immutable states, and the steps between them.

"The paper" is C. Granade and N. Wiebe, Structured Filtering, arXiv:1612.00762. docs/method.md has
the algorithm and a glossary. Positions are (d, n), with one contiguous row for each parameter.
"""
