"""A simulator's whole model becomes a case.

To add a kind of model, give it a row in `case.imported.MODEL_SUFFIXES`, and write a package here with a function
`read_model(case) -> Imported`, which runs on rank 0.
"""
