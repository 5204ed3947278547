"""The few kinds of "small", each with its reason. All are relative to the scale at hand.

A method's own stopping rule is not among them, and is named where the method is.
"""

EPSILON = 2.0**-52
"""The spacing of floating-point numbers."""

ROUNDING = 1e-13
"""The error of a short chain of matrix products. Upper bounds are raised by it."""

NEGLIGIBLE = 1e-12
"""An eigenvalue or a sum of squares below this is rounding error, and counts as zero."""

RANK = 1e-10
"""The same for a singular value, which keeps more of its digits than the square does."""

TIE = 1e-9
"""Numbers that a user meant to be equal differ by less, as 0.3·20 does from 6."""

FEASIBLE = 1e-8
"""The largest breach of a scaled row by a relaxed solution. Solvers cannot do much better."""

SATISFIED = 1e-7
"""The largest breach that a constraint's table shows as met, with room above ``FEASIBLE``."""

AUDITED = 1e-6
"""How far a figure may be from its claim when another machine or solver works it out again."""

VANISHING = 1e-15
"""A multiplier that is as good as zero, but can be divided by."""

TINY = 1e-300
"""What stands in for zero under a division or a logarithm."""
