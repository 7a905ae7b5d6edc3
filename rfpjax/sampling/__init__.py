"""Parallel random walks on a convex set. Nothing here knows a game.

Points are stored as (n, K), with the K chains on the last axis: a step is then a few wide elementwise operations.
"""
