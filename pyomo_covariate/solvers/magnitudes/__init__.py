"""Coping with numbers of very different sizes: units, easing what cannot bind, and auditing the answers."""
