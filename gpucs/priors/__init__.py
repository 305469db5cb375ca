"""A prior is a sum of terms hₖ(Tₖx): a penalty h on the output of a linear map T.

`penalty` has what a new h must define, and `term` and `split` build every pass from that. `norm`
and `box` are the two penalties in use, each with fused passes in place of those.
"""
