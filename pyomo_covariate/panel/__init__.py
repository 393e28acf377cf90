"""One policy for many series: a plan for each, tables in and out, and its file."""
