"""How much the checker forgives. Each is a share of the terms of the sum that it is applied to."""

SLACK = 2.0**-40  # by which a point may violate a row: just under the 1e-12 of `contains`
LAST_BITS = 2.0**-49  # of a value: its own few roundings
ROUNDING = 2.0**-46  # 64 units in the last place: a few roundings, and what a small system makes of them
ACCURACY = 5e-10  # between a value's upper and lower bound, where the contract allows 1e-9
HIDDEN = 1000 * ROUNDING  # a part of a sum that is no greater could hide in the rounding that is forgiven
