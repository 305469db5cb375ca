"""From a method's dual variables to a lower bound on the optimum.

`search` and `restoration` look for a good dual point, in any way. `proof` then checks it, with the
facts about the null space of T that `null_space` has measured.
"""
