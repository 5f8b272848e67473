"""`certify`: an upper bound on what any selection could reach.

Give each represented item i a price p_i. Its best similarity to some picks is at most p_i plus the
excesses max(0, s_ij - p_i) of all of them. So no selection is worth more than the sum of the prices
plus the largest *rewards* that fit the budget, where a candidate's reward is the sum of its
excesses. That holds for any prices, so tuning them can only affect how tight the bound is.

`entry` checks the arguments and makes the `certificate`. `bound` adds up a function's terms: each
facility location term is a `cover`, which passes over its `pairs`, and any other term rewards a
candidate with its `gains`. `prices` tunes, and `rounding` says what float32 may have hidden.
"""

from dsubmod.scale.certify.certificate import Certificate
from dsubmod.scale.certify.entry import certify, check_certifiable

__all__ = ["Certificate", "certify", "check_certifiable"]
