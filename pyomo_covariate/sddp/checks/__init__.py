"""Checking a trained policy where it is asked, and training on from there in a scratch copy."""
