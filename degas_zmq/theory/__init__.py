"""The paper's convergence rates, its delay models, and simulations under those models."""
