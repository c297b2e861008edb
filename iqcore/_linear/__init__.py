"""Linear systems and matrix algebra. Nothing here knows about IQCs."""
