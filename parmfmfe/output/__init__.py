"""The files of a result: fields, summaries and tables."""
