"""Random effects, and the integral over them.

Their standard values u are N(0, I), and the other parameters w turn those into the values b that g receives.
"""
