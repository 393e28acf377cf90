"""Making cuts. The top folder `cuts/` stores and evaluates them."""
