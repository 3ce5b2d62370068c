"""The experiments of the five papers, run as published and by default."""
