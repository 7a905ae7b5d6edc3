"""Bilinear games on two treeplexes: regret matching, and the logit equilibrium at a temperature."""
