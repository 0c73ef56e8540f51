"""Exact samplers on a counter-based generator, in which a draw is a function of its key alone.

No sampler here branches at a round probability, so the last bits of its arguments, which differ between compilers and
devices, change a draw only with a chance of their own size. Any other change to one changes the data of a seed.
"""
