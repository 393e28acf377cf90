"""The cost-to-go as cuts kept per sample: storing them, weighing them, and evaluating their sum."""
