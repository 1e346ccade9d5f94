"""The command line: arguments, progress and the printed report."""
