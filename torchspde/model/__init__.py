"""What is solved: domains, fields, the equation and its ready-made ingredients."""
