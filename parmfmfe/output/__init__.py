"""The files of a result: fields, summaries, tables and plots."""
