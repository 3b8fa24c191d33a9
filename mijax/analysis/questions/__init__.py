"""What a reviewer asks of the score to quote: how it was chosen, whether it is chance, and what it depends on."""
