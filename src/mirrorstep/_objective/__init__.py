"""What a linear model minimises, and the duality gap that certifies it. No solver is known here."""
