"""The scaled Vecchia approximation (Katzfuss, Guinness and Lawrence 2022).

Each run is conditioned on a few earlier ones, the nearest in units of the kernel's lengths.
"""
