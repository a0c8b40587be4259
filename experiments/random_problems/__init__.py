"""The study of problems that nobody chose."""
