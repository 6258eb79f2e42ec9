"""Distribution families, and the functions that draw from them."""
