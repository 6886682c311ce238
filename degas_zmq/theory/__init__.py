"""The paper's convergence rates, its delay models, and simulations under those models.

The symbols are the paper's: m blocks, the modulus c, the delay τ(k) of update k, and its bound τ̄.
Nothing here starts a worker or reads a clock, and a seed repeats every result.
"""
