"""The order of rows in time, and the place of stages in the calendar."""
