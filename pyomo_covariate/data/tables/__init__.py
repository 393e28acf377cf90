"""Files and frames to tables, and their cells to numbers, dates and categories."""
