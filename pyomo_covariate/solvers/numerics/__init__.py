"""Coping with numbers of very different sizes: scaling, relaxing what cannot bind, and checking the answers."""
