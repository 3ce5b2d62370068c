"""What is built on a solve: fits, minimax problems, several starts, error bars and reports."""
