"""What a study trains and where. Each setting is declared once, and the rest is derived."""
