"""Methods that are fitted in closed form."""
