"""The weighers that fitting makes. They are all that a saved policy needs, so none imports scikit-learn."""
