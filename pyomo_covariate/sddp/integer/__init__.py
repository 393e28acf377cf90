"""What only integer stages need."""
