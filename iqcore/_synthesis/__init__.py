"""Propose controllers. Every claim about them comes from the analysis floor."""
