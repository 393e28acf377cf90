"""One forecaster for many series, with errors that each series borrows from all."""
