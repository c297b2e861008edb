"""The data that every other floor shares: problems, factorizations and results."""
